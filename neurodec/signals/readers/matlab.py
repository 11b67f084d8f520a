"""MATLAB files of any version. Their variables say which program wrote them."""

import warnings
from typing import Any

from neurodec.errors import NeurodecError
from neurodec.signals.data import Data
from neurodec.signals.readers import otb
from neurodec.signals.readers.request import Request


def read(request: Request) -> Data:
    variables = _variables(request)
    if {"Data", "Description"} <= variables.keys():
        return otb.from_export(variables, request)
    raise NeurodecError(f"The MATLAB file holds {', '.join(variables)}: no known layout.")


def _variables(request: Request) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(), request.path.open("rb") as file:
            warnings.simplefilter("ignore")
            return loadmat(file, simplify_cells=True)
    except Exception as error:  # the parser raises a dozen kinds on a damaged file
        raise NeurodecError("The MATLAB file is cut short or damaged. Copy it again.") from error
