import numpy as np
import pytest

from shapcircuits.errors import InputError
from shapcircuits.training.narrow.images import train_image_network


def usps(shared, part, digits):
    texts = [(shared / "usps" / "16x16" / part / f"digit-{digit}.data").read_text() for digit in digits]
    images = [np.array([int(bit) for bit in text if bit in "01"]).reshape(-1, 16, 16) for text in texts]
    return np.concatenate(images), np.repeat(digits, [len(one) for one in images])


def test_the_network_of_shi_et_al_tells_two_digits_apart(shared):
    pytest.importorskip("tensorflow")
    network = train_image_network(*usps(shared, "train", [2, 1]), convolutions=[(1, 3, 2), (1, 2, 2)])
    images, digits = usps(shared, "test", [2, 1])
    assert (network.widths, network.classes) == ((256, 49, 9, 1), ("1", "2"))
    assert (network.predict(images) + 1 == digits).mean() > 0.96


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"images": np.zeros((2, 64))}, "must have the shape"),
        ({"images": np.full((2, 8, 8), 255)}, "black and white"),
        ({"labels": [0]}, "as many labels"),
        ({"labels": [1, 1]}, "only one class"),
        ({"convolutions": (1, 3, 2)}, "list of"),
        ({"convolutions": [(1, 3, 2), (1, 4, 1)]}, "convolution 2 has size 4, but its input is only 3 by 3"),
        ({"starts": 0}, "starts"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        train_image_network(**{"images": np.zeros((2, 8, 8)), "labels": [0, 1]} | change)
