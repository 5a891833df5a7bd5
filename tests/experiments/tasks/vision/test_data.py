import pickle
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import cifar

from experiments import InputError
from experiments.runner.settings import Data
from experiments.tasks.vision import data

GREYS = {"cat": 40, "dog": 200}


@pytest.fixture
def folder(tmp_path):
    for split in ("train", "test"):
        for name, grey in GREYS.items():
            (tmp_path / "images" / split / name).mkdir(parents=True)
            for i in range(3):
                image = Image.new("RGB", (32, 32), (grey,) * 3)
                image.save(tmp_path / "images" / split / name / f"{i}.png")
    return tmp_path / "images"


def load(path, **options):
    return data.load(Data(source="folder", path=str(path), **options))


def assert_labels_fit(dataset, count):
    assert dataset.classes == 2
    for split in (dataset.train, dataset.test):
        assert split.images.shape == (count, 32, 32, 3)
        expected = torch.tensor(list(GREYS.values()), dtype=torch.uint8)[split.labels]
        assert (split.images == expected[:, None, None, None]).all()


def test_a_folder_and_its_archives_read_alike(folder, tmp_path):
    bare = shutil.make_archive(tmp_path / "bare", "zip", folder)
    wrapped = shutil.make_archive(tmp_path / "wrapped", "zip", tmp_path, "images")
    for path in (folder, bare, wrapped):
        assert_labels_fit(load(path), 6)
        assert torch.equal(load(path).train.labels, load(folder).train.labels)
    assert_labels_fit(load(folder, train_size=4, test_size=4), 4)


def test_a_folder_as_people_keep_it(folder):
    cats = folder / "train" / "cat"
    (cats / "0.png").rename(cats / "Ünï code.PNG")
    Image.new("LA", (100, 60), (40, 255)).save(cats / "1.png")
    Image.fromarray(np.full((32, 32), 40 * 257, np.uint16)).save(cats / "2.png")
    for junk in ("._1.png", ".DS_Store", "Thumbs.db", "notes.txt"):
        (cats / junk).write_text("junk")
    (folder / "test").rename(folder / "Val")
    assert_labels_fit(load(folder), 6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: (f / "train/cat/1.png").write_text("junk"), "train/cat/1.png.*not an image"),
        (lambda f: (f / "test/dog").rename(f / "test/fox"), "'fox' has no training images"),
        (lambda f: shutil.rmtree(f / "test"), "test/CLASS/FILE"),
        (shutil.rmtree, "No such file"),
        (lambda f: shutil.rmtree(f) or f.write_text("junk"), "neither a folder nor"),
    ],
)
def test_a_bad_folder_is_explained(folder, spoil, message):
    spoil(folder)
    with pytest.raises(InputError, match=message):
        load(folder)


def test_too_large_a_subset(folder):
    with pytest.raises(InputError, match="train_size is 7, but there are only 6"):
        load(folder, train_size=7)


def test_cifar10_through_torchvision(tmp_path, monkeypatch):
    monkeypatch.setattr(cifar, "check_integrity", lambda *_: True)  # the files are made up
    root = tmp_path / cifar.CIFAR10.base_folder
    root.mkdir()
    red = np.zeros((1, 3072), np.uint8)
    red[:, :1024] = 1
    for label, (name, _) in enumerate(cifar.CIFAR10.train_list + cifar.CIFAR10.test_list):
        (root / name).write_bytes(pickle.dumps({"data": red * label, "labels": [label]}))
    (root / "batches.meta").write_bytes(pickle.dumps({"label_names": list("abcdefghij")}))
    dataset = data.load(Data(source="cifar10", path=str(tmp_path)))
    assert sorted(dataset.train.labels.tolist()) == [0, 1, 2, 3, 4]
    assert dataset.train.images[:, 7, 9].tolist() == [[c, 0, 0] for c in dataset.train.labels]
    assert dataset.test.labels.tolist() == [5]


def test_augmentation_shifts_and_mirrors():
    image = torch.arange(64, dtype=torch.uint8).reshape(1, 8, 8, 1)
    results = data.augment(image.repeat(300, 1, 1, 1), np.random.default_rng(0))
    padded = np.pad(image[0, ..., 0].numpy(), 1, "edge")
    crops = [padded[i : i + 8, j : j + 8] for i in range(3) for j in range(3)]
    expected = {c.tobytes() for crop in crops for c in (crop, crop[:, ::-1])}
    assert {result.numpy().tobytes() for result in results} == expected


def test_cutout_paints_one_whole_square_at_any_place():
    images = torch.zeros(400, 6, 6, 3, dtype=torch.uint8)
    results = data.cut_out(images, 2, np.random.default_rng(0))
    square = np.full((2, 2, 3), 128, np.uint8)
    pads = [((i, 4 - i), (j, 4 - j), (0, 0)) for i in range(5) for j in range(5)]
    assert {r.numpy().tobytes() for r in results} == {np.pad(square, p).tobytes() for p in pads}
    assert not images.any()
    with pytest.raises(InputError, match="less than the images' 6 pixels"):
        data.cut_out(images, 6, np.random.default_rng(0))
