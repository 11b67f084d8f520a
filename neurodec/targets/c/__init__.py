"""C99 generated for one network. The laptop, the Jetson's CPU and the microcontroller share it."""

from pathlib import Path

from neurodec.compiler.program import Program
from neurodec.targets.c.model import Model


def write_sources(program: Program, directory: Path, vectorised: bool) -> None:
    """Write the model, its parameters and the runtime. Only vectorised arrays are padded."""
    directory.mkdir(parents=True, exist_ok=True)
    Model(program, vectorised).write(directory)


def memory_bytes(program: Program, vectorised: bool = False) -> tuple[int, int]:
    """The sizes of the constant parameters and of the state."""
    storage = Model(program, vectorised).storage
    return storage.parameter_bytes, storage.state_bytes
