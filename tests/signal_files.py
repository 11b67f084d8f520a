"""Small files in other programs' layouts, and ways to compare what is read from them."""

import io
import tarfile
from dataclasses import fields, is_dataclass

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from neurodec.errors import NeurodecError
from neurodec.signals.readers import read_data


def trains_of(data):
    trains = getattr(data, "spike_trains", data)
    return [trains.discharges(unit).tolist() for unit in range(trains.unit_count)]


def refusal(path, **flags):
    with pytest.raises(NeurodecError) as caught:
        read_data(path, **flags)
    return str(caught.value)


def assert_same(found, wanted):
    if is_dataclass(wanted):
        assert type(found) is type(wanted)
        for field in fields(wanted):
            assert_same(getattr(found, field.name), getattr(wanted, field.name))
    else:
        assert (found is None) == (wanted is None)
        np.testing.assert_equal(found, wanted)


def cell(*rows):
    """A MATLAB cell from its rows."""
    made = np.empty((len(rows), len(rows[0])), object)
    for r, c in np.ndindex(made.shape):
        entry = rows[r][c]
        made[r, c] = np.array(entry, float) if isinstance(entry, list) else entry
    return made


def save_mat(path, variables, version):
    if version == "5":
        savemat(path, variables, do_compression=True)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _store(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _store(group, name, value):
    """As MATLAB does: arrays transposed, cells as references, an empty array as its shape."""
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, entry in value.items():
            _store(node, key, entry)
    elif isinstance(value, str):
        codes = np.array([[ord(letter)] for letter in value], np.uint16)
        node, kind = group.create_dataset(name, data=codes), "char"
    elif (value := np.atleast_2d(value)).size == 0:
        node, kind = group.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    elif value.dtype == object:
        store = group.file.require_group("#refs#")
        node, kind = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
        for r, c in np.ndindex(value.shape):
            node[c, r] = _store(store, f"r{len(store)}", value[r, c]).ref
    else:
        node, kind = group.create_dataset(name, data=value.T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save_otb_plus(path, counts, adapters, bits=16, extra=None):
    """`adapters` are (electrode, channels, gain)."""
    parts, start = [], 0
    for electrode, channels, gain in adapters:
        listed = "".join(f'<Channel ID="{electrode}" Index="{n}"/>' for n in range(channels))
        parts.append(f'<Adapter Gain="{gain}" ChannelStartIndex="{start}">{listed}</Adapter>')
        start += channels
    header = (
        f'<Device Name="QUATTROCENTO" SampleFrequency="2048" ad_bits="{bits}" '
        f'DeviceTotalChannels="{counts.shape[1]}"><Channels>{"".join(parts)}</Channels></Device>'
    )
    members = {"patient.xml": b"<p/>", "a.xml": header.encode(), "a.sig": counts.tobytes()}
    with tarfile.open(path, "w") as archive:
        for name, content in {**members, **(extra or {})}.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path
