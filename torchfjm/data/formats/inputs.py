"""The file of a network's inputs: a table of numbers by id, or a NumPy archive of arrays."""

from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from torchfjm.data.arrays import Ids
from torchfjm.errors import InputError


def read_inputs(path: Path, id_column: str, ids: Ids) -> np.ndarray:
    """Those of the subjects with these `ids`, in that order: (subject, ...)."""
    try:
        if path.suffix == ".npz":
            with np.load(path, allow_pickle=False) as archive:
                labels, values = archive["id"], archive["inputs"]
        else:
            is_parquet = path.suffix == ".parquet"
            table = (
                pd.read_parquet(path) if is_parquet else pd.read_csv(path, dtype={id_column: str})
            )
            labels, values = table.pop(id_column).to_numpy(), table.to_numpy(float)
    except KeyError:
        needs = (
            "the arrays `id` and `inputs`" if path.suffix == ".npz" else f"a column {id_column!r}"
        )
        raise InputError(
            f"The network's inputs in {path} need {needs}. Add what is missing."
        ) from None
    except (OSError, ValueError, TypeError, EOFError, BadZipFile) as error:
        raise InputError(
            f"Cannot read the network's inputs in {path}: {error!s:.200}. Give a CSV or Parquet "
            "table of the id and numbers, or an .npz file."
        ) from None
    index = pd.Index([str(x).removesuffix(".0") for x in labels.ravel()])
    if values.dtype.kind not in "biuf" or values.shape[:1] != index.shape or not index.is_unique:
        raise InputError(f"{path} must hold one input of numbers for each id, and no id twice.")
    if ((rows := index.get_indexer(pd.Index(list(map(str, ids))))) < 0).any():
        raise InputError(f"{path} has no input for subject {ids[rows < 0][0]}. Add one.")
    values = values[rows].astype(np.float32)
    if (lacking := ~np.isfinite(values).reshape(len(ids), -1).all(1)).any():
        raise InputError(
            f"The input of subject {ids[lacking][0]} in {path} is not finite. Fill it in."
        )
    return values
