import socket
import threading
from contextlib import ExitStack, contextmanager
from functools import cache

import pytest
import uvicorn

import torchfjm
from tests import saved
from torchfjm.options import ServeOptions
from torchfjm.serve.app import HOST, make_app, open_service
from torchfjm.serve.service import Service

MARKUP = "<img src=x onerror=alert(1)>"
OPTIONS = ServeOptions(
    title=MARKUP, note=MARKUP, labels={"age": MARKUP}, units={"albumin": "g/dl"}, horizons=[2, 5]
)


@contextmanager
def running(service):
    """The address of a real server, on a free port."""
    config = uvicorn.Config(make_app(service), access_log=False, log_config=None, ws="none")
    server = uvicorn.Server(config)
    with socket.create_server((HOST, 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield f"http://{HOST}:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


def service_of(name):
    if name != "formula":
        return open_service(saved.FOLDER / "version_2" / name)
    cohort = torchfjm.Cohort.from_frame(
        torchfjm.datasets.load_pbc().query("id <= 150"),
        id="id",
        time="year",
        outcomes=["bili", "albumin"],
        transforms={"bili": "log"},
        duration="followup",
        event="death",
        covariates=["age", "sex"],
    )
    fit = torchfjm.fit(
        cohort,
        kind="linear",
        formulas={"bili": "year * sex + (year | id)", "albumin": "year + (1 | id)"},
        hazard="age + value(bili) + value(albumin)",
        baseline="weibull",
    )
    return Service(fit, OPTIONS)


@pytest.fixture(scope="package")
def served():
    """From a name to a model and the address at which it is served."""
    with ExitStack() as stack:

        @cache
        def serve(name):
            service = service_of(name)
            return service.model, stack.enter_context(running(service))

        yield serve
