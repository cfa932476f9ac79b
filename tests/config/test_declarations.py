"""All that follows from a parameter's declaration."""

import inspect
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse.cli.arguments import parse
from bigdiffuse.cli.options import SWITCH, options_of
from bigdiffuse.config import load, schema
from bigdiffuse.jobs.durable.identity import section_identity
from bigdiffuse.jobs.operations import job_identity
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.scheme import declared_operations
from bigdiffuse.scheme.declarations import Declaration
from bigdiffuse.scheme.declared_operations import OPERATIONS, ORIENTATION, DeclaredOperation
from bigdiffuse.scheme.parameters import DECLARED

PATHS = {"input": "in.npy", "output": "out.npy"}


def defaults_of(function):
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


def test_diffuse_has_each_declared_parameter_with_its_default_and_a_description():
    others = {"image", "channel_axis", "mask", "return_report", "threads", "halo_tolerance"}
    own = {
        k: v for k, v in defaults_of(bigdiffuse.diffuse).items() if k not in {*others, "scratch"}
    }
    assert own == {name: each.default for name, each in DECLARED.items()}
    assert own.keys() <= set(re.findall(r"(?m)^ +(\w+): ", bigdiffuse.diffuse.__doc__))


@pytest.mark.parametrize(
    ("name", "declared", "differing"),
    [
        ("structure_tensor", DECLARED, {"rescale_trace"}),
        ("diffusion_tensor", DECLARED, {"threshold"}),
        ("linear_diffusion", DECLARED, set()),
        ("orientation", ORIENTATION.keys, {"maps"}),
    ],
)
def test_the_other_functions_have_the_declared_defaults(name, declared, differing):
    own = defaults_of(getattr(bigdiffuse, name))
    assert {k for k in own.keys() & declared.keys() if own[k] != declared[k].default} == differing


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=list(OPERATIONS))
def test_each_flag_stands_for_a_key_and_is_parsed(operation):
    models = {"input": schema.Input, "output": schema.Output, "compute": schema.Compute}
    keys = {name: model.model_fields for name, model in models.items()}
    keys[operation.section] = operation.keys
    for option in options_of(operation.command):
        section, key, *_ = option.key.split(".")
        assert key in keys[section]
        is_switch = option.form is SWITCH
        arguments = parse([operation.command, "job.yaml", option.flag, *["7"] * (not is_switch)])
        assert getattr(arguments, option.key) == (True if is_switch else "7")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bigdiffuse", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"(?m)\| +(\w+)", done.stderr))
    assert "--exponent" in done.stdout
    assert "argparse" in imported
    assert not imported & {"numpy", "pydantic", "numba", "dask"}


@pytest.mark.parametrize("section", OPERATIONS)
def test_a_job_knows_its_operation_and_can_be_pickled(section):
    (job,) = load(PATHS | {section: None}).jobs
    assert job.settings.operation is OPERATIONS[section]
    assert pickle.loads(pickle.dumps(job)) == job


def test_an_identity_leaves_out_defaults_but_tells_the_operation(monkeypatch):
    width = Declaration("width", "number", 1.0, per_axis=True)
    gain = Declaration("gain", "number", 0.0, per_channel=True)
    blur = DeclaredOperation("blur", (width, gain), "blur", "blur a volume", "a blurred volume")
    monkeypatch.setitem(declared_operations.OPERATIONS, "blur", blur)
    assert section_identity("blur", {"width": 1.0, "gain": [0.0, 0.0]}) == {"blur.width": 1.0}
    assert section_identity("blur", {"width": 1.0, "gain": [0.0, 2.0]})["blur.gain"] == [0.0, 2.0]


def test_the_identity_of_a_plain_job_has_the_keys_that_releases_stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", np.zeros((4, 4)))
    (job,) = load(PATHS | {"diffusion": {"threshold": 1}}).jobs
    keys = [key for key in job_identity(job, Series.open(job)) if not key.startswith("the input")]
    diffusion = "method time threshold noise_scale feature_scale exponent alpha adimensionize "
    diffusion += "rescale_trace steps_per_update cfl_ratio time_step per_time_point"
    assert set(keys) == {
        *(f"input.{key}" for key in ("path", "axes", "offset", "spacing", "share_tensor")),
        *(f"diffusion.{key}" for key in diffusion.split()),
    }
