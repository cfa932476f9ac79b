import fsspec
import pytest


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def pairs(batch):
    return [(job.input.path.name, job.output.path.name) for job in batch.jobs]


def test_a_glob_in_natural_order_fills_the_templates(read, folder):
    touch(folder, "d/10.ome.tif", "d/2.v1.nii.gz", "d/._2.tif")
    batch = read("inputs: d/*\ninput: {mask: 'm/{name}'}\noutput: o/{parent}-{stem}-{index:02}")
    assert pairs(batch) == [("2.v1.nii.gz", "d-2.v1-00"), ("10.ome.tif", "d-10-01")]
    assert batch.jobs[1].input.mask.path.local_path == folder / "m/10.ome.tif"
    assert batch.is_batch


def test_a_glob_in_input_is_one_stack(read):
    batch = read("input: d/*.tif\noutput: o.zarr")
    assert (pairs(batch), batch.is_batch) == ([("*.tif", "o.zarr")], False)


@pytest.mark.parametrize("template", ["{stem}_s.tif", "out{index}.tif", "{index}_{stem}.tif"])
@pytest.mark.parametrize(("pattern", "inside"), [("d/*", ""), ("d/**/*.tif", "/0.tif")])
def test_a_rerun_finds_the_same_jobs(read, folder, template, pattern, inside):
    touch(folder, "d/a.tif", "d/z.tif")
    text = f"inputs: {pattern}\noutput: d/{template}"
    first = read(text)
    for _, name in pairs(first):
        touch(folder / "d", name + inside, f"{name}.bigdiffuse/1.tif", f"{name}.bigdiffuse.json")
    assert len(first.jobs) == 2
    assert read(text) == first


def test_snapshots_are_outputs_too(read, refusal, folder):
    touch(folder, "a.tif", "a_s.tif", "a_s_t0.5.tif", "a_s_t1.tif")
    output = "output: {path: '{stem}_s.tif', snapshots: [0.5, 1]}"
    assert pairs(read(f"inputs: '*.tif'\n{output}")) == [("a.tif", "a_s.tif")]
    assert "holds the input" in refusal(f"inputs: [a.tif, a_s_t1.tif]\n{output}")


def test_overrides_win_over_jobs_which_win_over_shared_settings(read):
    text = """
input: {path: a, axes: zyx}
output: o{index}
diffusion: {time: 1, alpha: 0.1, lambda: 1}
jobs:
  - diffusion: {DiffusionTime: 5, threshold: 2}
  - input: b
"""
    jobs = read(text, "diffusion.lambda=3").jobs
    assert [(j.input.path.name, j.input.axes, j.diffusion.time) for j in jobs] == [
        ("a", "zyx", 5),
        ("b", "zyx", 1),
    ]
    assert {(job.diffusion.alpha, job.diffusion.threshold) for job in jobs} == {(0.1, 3)}


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ("[{input: b, diffusion: {T: 5}}, {input: c}]", [("a", None), ("b", 5), ("c", None)]),
        ("[{diffusion: {T: 1}}, {diffusion: {T: 3}}]", [("a", 1), ("a", 3), ("b", 1), ("b", 3)]),
    ],
)
def test_inputs_with_jobs(read, entries, expected):
    jobs = read(f"inputs: [a, b]\noutput: o{{index}}\njobs: {entries}").jobs
    assert [(job.input.path.name, job.diffusion.time) for job in jobs] == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("inputs: [x/a.tif, y/a.mrc]\noutput: o/{stem}", "both write"),
        ("jobs: [{input: a, output: real/o}, {input: b, output: link/o}]", "both write"),
        ("jobs: [{input: a, output: o}, {input: b, output: o/p}]", "holds the output"),
        ("inputs: [a, a_s]\noutput: '{stem}_s'", "holds the input"),
        ("jobs: [{input: a, output: m}, {input: {path: b, mask: m}, output: o}]", "the input"),
        ("jobs: [{input: a, output: b/o}, {input: b, output: p}]", "inside the input"),
        ("inputs: '*.mrc'\noutput: o", "matches nothing"),
        ("inputs: [a]\noutput: o{stme}", "no placeholder"),
        ("inputs: [a]\ninput: b\noutput: o", "Keep one"),
        ("jobs: 4", "compute.jobs"),
        ("jobs:\n- {input: a, output: o}\n- input: b", "line 3: output is missing"),
    ],
)
def test_refusals(refusal, folder, text, words):
    (folder / "link").symlink_to(folder / "real")
    assert words in refusal(text)


def test_a_glob_on_an_object_store(read):
    store = fsspec.filesystem("memory")
    store.pipe({f"/batch/{name}.zarr/zarr.json": b"" for name in ("a", "b", "a_s")})
    try:
        batch = read("inputs: memory://batch/*.zarr\noutput: memory://batch/{stem}_s.zarr")
    finally:
        store.rm("/batch", recursive=True)
    assert [job.input.path.url for job in batch.jobs] == [f"memory://batch/{n}.zarr" for n in "ab"]
