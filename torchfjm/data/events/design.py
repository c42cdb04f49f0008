"""Which `data` keys go with each kind of follow-up: one event, states, recurrences, or none."""

from torchfjm.data.options import DataOptions
from torchfjm.errors import InputError

_OF_ONE_EVENT = ("duration", "event", "diagnosis", "event_value", "causes", "entry")
_OF_INTERVALS = ("event_after", "interval_censored")
_OF_STATES = ("states", "allowed_transitions")


def check_design(options: DataOptions, table: str | None) -> None:
    """Refuse keys that the follow-up would ignore. `table` is "transitions" or "recurrences"."""

    def refuse(keys: tuple[str, ...], reason: str) -> None:
        for key in filter(lambda key: getattr(options, key), keys):
            raise InputError(f"data.{key} {reason}")

    if table != "transitions":
        refuse(_OF_STATES, "describes a table of transitions. Name that in data.transitions.")
    if table and options.has_illness:
        raise InputError(
            f"An illness and a death do not work with data.{table}. Leave one of them out."
        )
    if table:
        refuse(
            _OF_INTERVALS,
            f"does not work with data.{table}, whose times must be exact. Leave one of them out.",
        )
    else:
        refuse(
            ("episode_columns",),
            "describes a table that is not given. Name it in data.transitions or data.recurrences.",
        )
    if table == "transitions":
        refuse(_OF_ONE_EVENT, "is not needed, since data.transitions gives all the follow-up.")
    elif options.event_after and not options.event:
        refuse(("event_value", "causes"), "needs the column that has them. Name it in data.event.")
    elif not (options.event or options.diagnosis):
        remedy = (
            "Name the columns data.duration and data.event, or derive both with data.diagnosis."
        )
        if options.duration and not table:
            raise InputError(f"The key 'data.event' is missing. {remedy}")
        unused = () if table else ("entry", "strata")
        refuse(("event_value", "causes", *unused), f"needs an event, and none is named. {remedy}")
