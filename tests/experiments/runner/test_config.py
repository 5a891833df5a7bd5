import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments import InputError
from experiments.runner import config
from experiments.runner.settings import DecayMap, LassoWeight, Robustness
from experiments.tasks.vision.robustness import ATTACKS
from tests.helpers import ROOT

DIGITS = ROOT / "configs" / "digits.toml"


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda p: p.name)
def test_shipped_configs_load(path):
    loaded = config.load(path)
    if isinstance(loaded, DecayMap | LassoWeight):  # these compare no optimizers
        assert loaded.task == path.stem.replace("_", "-")
        return
    compared = ATTACKS if isinstance(loaded, Robustness) else loaded.optimizers
    assert len(compared) >= 2


def test_overrides():
    overrides = [
        "epochs=3",
        "seeds=[4, 5]",
        "data.path=my data/x=1.zip",
        "optimizers.Adam.lr=1",
        'optimizers."Adam 0.1".name=adam',
        'optimizers."Adam 0.1".lr=0.1',
    ]
    loaded = config.load(DIGITS, overrides)
    assert (loaded.epochs, loaded.seeds, loaded.data.path) == (3, [4, 5], "my data/x=1.zip")
    assert (loaded.optimizers["Adam"].lr, loaded.optimizers["Adam 0.1"].lr) == (1.0, 0.1)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("epoch=3", "unknown key 'epoch'. Did you mean 'epochs'"),
        ("data.trainsize=3", "data: unknown key 'trainsize'. Did you mean 'train_size'"),
        ("optimizers.Adam.learning_rate=1", "optimizers.Adam: unknown key .* mean 'lr'"),
        ("optimizers.adam.lr=1", "Did you mean 'Adam'"),
        ("zzz=1", "Choose from task, model"),
        ("task=pin", "Did you mean 'pinn'"),
        ("epochs=0", "epochs: .* greater than 0"),
        ("epochs=true", "epochs: .* integer"),
        ("model=vgg", "model: Choose from .*resnet18"),
        ("seeds=[1, 1]", "listed twice"),
        ("optimizers.Adam.lr=nan", "optimizers.Adam.lr: .*finite"),
        ("optimizers.DRSOM.curvature=full", "optimizers.DRSOM: curvature must be one of"),
        ("optimizers.Adam={lr=1}", "needs a name"),
        ("optimizers.+SUM(1).name=adam", "must start with a letter"),
        ('optimizers."a/../b".name=adam', "must start with a letter"),
        ("optimizers.adam.name=adam", "only in case"),
        ("epochs", "key=value"),
        ("epochs.x=1", "not a table"),
    ],
)
def test_errors_name_the_cause(override, message):
    with pytest.raises(InputError, match=message):
        config.load(DIGITS, [override])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", "\r\r\n"])
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    path = tmp_path / "saved.toml"
    path.write_bytes(("# Größe\n" + DIGITS.read_text()).replace("\n", newline).encode(encoding))
    assert config.load(path) == config.load(DIGITS)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.text("aß \xa0日😀"), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_a_path_keeps_every_character(tmp_path_factory, name, encoding):
    path = tmp_path_factory.mktemp("config") / "saved.toml"
    path.write_text(DIGITS.read_text().replace("[data]", f'[data]\npath = "{name}"'), encoding)
    assert config.load(path).data.path == name


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
@pytest.mark.parametrize("newline", [b"\n", b"\r\n", b"\r"])
def test_a_byte_that_is_not_utf8_is_found_on_its_line(tmp_path, mark, newline):
    (path := tmp_path / "bad.toml").write_bytes(mark + 2 * newline + b"\xf6" + newline)
    with pytest.raises(InputError, match="line 3: it is not UTF-8"):
        config.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read"),
        (b"epochs = 1\nmodel = cnn\n", "line 2"),
        (b"\n# Gr\xf6\xdfe\n", "line 2: it is not UTF-8"),
        (b"#" * (config.MAX_BYTES + 1), "more than 1 MiB"),
        (gzip.compress(b"#" * (config.MAX_BYTES + 1)), "more than 1 MiB"),
        (b"", "model: Field required"),
    ],
    ids=["missing", "syntax", "encoding", "size", "size unpacked", "empty"],
)
def test_unreadable_files(tmp_path, content, message):
    path = tmp_path / "bad.toml"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        config.load(path)
