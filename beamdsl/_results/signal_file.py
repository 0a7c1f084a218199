"""A beamformer's output, as a NumPy array or as SigMF with its bursts for annotations."""

import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from beamdsl import __version__
from beamdsl._results.schema import NEWEST
from beamdsl._results.solution_file import SolvedRecording, bursts_of
from beamdsl._runtime.files import replacing

SIGMF_PAIR = (".sigmf-meta", ".sigmf-data")


def sigmf_metadata(facts: Mapping[str, Any], bursts: Sequence[Iterable[Sequence[int]]]) -> Any:
    """A `SigMFFile` without its samples. `bursts` has the starts and stops for each channel.

    `facts` are those of `SolvedRecording.description`. The band's may be left out.
    """
    from sigmf import SigMFFile

    fields = {
        "core:datatype": "cf32_le",
        "core:num_channels": len(bursts),
        "core:sample_rate": facts["sample_rate"],
        "core:description": f"The output of {facts['model']} on {facts['source']}",
        "core:recorder": f"beamdsl {__version__}",
        "core:extensions": [{"name": "beamdsl", "version": "1.0.0", "optional": True}],
        "beamdsl:format_version": NEWEST["solution"],
    }
    frequency, width = facts["frequency"], facts.get("band_width")
    index = facts["start"] // facts.get("decimation", 1)
    capture = {"core:frequency": frequency, "core:global_index": index}
    recording = SigMFFile(global_info={key: value for key, value in fields.items() if value})
    recording.add_capture(0, {key: value for key, value in capture.items() if value})
    edges = {}
    if frequency and width and facts["sample_rate"]:
        edges["core:freq_lower_edge"] = frequency - width / 2
        edges["core:freq_upper_edge"] = frequency + width / 2
    annotations = []
    for source, own in enumerate(bursts):
        label: dict[str, Any] = {"core:label": "burst"}
        if len(bursts) > 1:
            label = {"core:label": f"burst of source {source}", "beamdsl:source": source}
        for start, stop in own:
            place = {"core:sample_start": start, "core:sample_count": stop - start}
            annotations.append(label | edges | place)
    # `add_annotation` sorts them all each time, which takes minutes for a long recording.
    annotations.sort(key=lambda annotation: annotation["core:sample_start"])
    recording.get_annotations().extend(annotations)
    return recording


def write_signal(solved: SolvedRecording, path: Path) -> None:
    signal = solved.signal()
    if path.suffix.lower() == ".npy":
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.save(file, signal)
        return
    samples = signal.T.astype("<c8").tobytes()
    recording = sigmf_metadata(solved.description(), [*map(bursts_of, solved.solutions)])
    recording.set_data_file(data_buffer=io.BytesIO(samples))
    if path.suffix.lower() == ".sigmf":
        # An archive's contents are named after it, so it is built under its final name.
        with replacing(path) as temporary, TemporaryDirectory(dir=temporary.parent) as folder:
            archive = Path(folder, path.stem + ".sigmf")
            recording.archive(str(archive))
            archive.replace(temporary)
        return
    meta_path, data_path = map(path.with_suffix, SIGMF_PAIR)
    with replacing(meta_path) as meta, replacing(data_path) as data:
        meta.write_text(recording.dumps() + "\n", encoding="utf-8")
        data.write_bytes(samples)
