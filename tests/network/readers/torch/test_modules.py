"""Live PyTorch modules against their own outputs."""

import copy
import random

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc

torch = pytest.importorskip("torch", reason="needs the extra torch")
nn = torch.nn
functional = nn.functional
pytestmark = pytest.mark.filterwarnings("error::shapcircuits.errors.ShapCircuitsWarning")


class Lambda(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Sign(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.sign()


def by_data(x):
    x.data = x.data.sign()
    return x


def by_masks(x):
    y = torch.empty_like(x)
    y[x >= 0] = 1
    y[x < 0] = -1
    return y


def by_copy(x):
    whole = torch.empty_like(x, dtype=torch.int32)
    whole.copy_(x)
    return (whole > 0).float()


def in_place(x):
    y = x.clone()
    y[y > 0] = 1
    y[y < 0] = -1
    return y


def bi_real(x):
    soft = torch.where(x < 0, x * x + 2 * x, 2 * x - x * x) * (x.abs() < 1) + x.sign() * (x.abs() >= 1)
    return x.sign().detach() - soft.detach() + soft


def straight_through(hard, soft):
    return soft + (hard - soft).detach()


STEPS = {
    "function": Sign.apply,
    "data": by_data,
    "masks": by_masks,
    "in place": in_place,
    "Bi-Real": bi_real,
    "where": lambda x: torch.where(x >= 0, 1.0, -1.0),
    "cast": lambda x: (x > 0).float() * 2 - 1,
    "masked fill": lambda x: torch.ones_like(x).masked_fill_(x.le(0), -1),
    "through clip": lambda x: straight_through(x.sign(), functional.hardtanh(x)),
    "through tanh": lambda x: straight_through(x.sign(), x.tanh()),
    "hard sigmoid": lambda x: x.add(1).div_(2).clamp_(0, 1).round_().mul_(2).sub_(1),
    "ternary": lambda x: (x > 0.4).float() - (x < -0.4).float(),
    "ternary by size": lambda x: x.sign() * ~(x.abs() < 0.3),
    "DoReFa": lambda x: straight_through(torch.round(x.clamp(0, 1) * 3) / 3, x),
    "integers": lambda x: (x.clamp(-2, 2) * 2).long().float(),
    "short integers": lambda x: (x * 16).clamp(-4, 3).to(torch.int8).float(),
    "copy": by_copy,
    "floor division": lambda x: x.clamp(-1, 1) // 0.3,
    "by channel": lambda x: torch.fake_quantize_per_channel_affine(
        x, torch.linspace(0.1, 0.4, x.shape[1]), torch.ones(x.shape[1], dtype=torch.int32), 1, -4, 3
    ),
    "learnt scale": lambda x: torch._fake_quantize_learnable_per_tensor_affine(
        x, torch.tensor([0.3]), torch.tensor([1.7]), 0, 7
    ),
    "heaviside": lambda x: torch.heaviside(x, torch.tensor(0.5)),
    "fake quantize": lambda x: torch.fake_quantize_per_tensor_affine(x, 0.3, 2, 0, 7),
}


def randomized(module, seed=0):
    torch.manual_seed(seed)
    for name, tensor in module.state_dict().items():
        if name.endswith(("weight", "bias", "running_mean")):
            tensor.normal_()
    return module


def assert_same(module, shape, **options):
    rows = torch.randn(200, *shape, generator=torch.Generator().manual_seed(1))
    network = sc.Network.from_torch(module, rows[:1], **options)
    with torch.no_grad():
        outputs = module.eval()(rows.to(next(module.parameters()).dtype).clone())
    wanted = getattr(outputs, "value", outputs).numpy().reshape(200, -1)
    # A sum within rounding of a step may fall the other way.
    assert np.isclose(network.scores(rows.numpy()), wanted, atol=1e-4, rtol=1e-5).all(axis=1).mean() >= 0.99
    return network


@pytest.mark.parametrize("name", STEPS)
def test_hand_written_steps_on_inputs_and_on_sums(name):
    step = Lambda(STEPS[name])
    module = nn.Sequential(step, nn.Linear(6, 5), nn.BatchNorm1d(5), step, nn.Dropout(), nn.Linear(5, 3))
    assert not assert_same(randomized(module), (6,)).encoder.is_numeric


def test_floor_division_does_not_round_its_quotient():
    module = randomized(
        nn.Sequential(Lambda(lambda x: x.div(0.1, rounding_mode="floor").clamp(0, 15)), nn.Linear(1, 1))
    )
    rows = torch.arange(40.0)[:, None] / 20
    network = sc.Network.from_torch(module, rows[:1] + 0.23)
    np.testing.assert_allclose(network.scores(rows.numpy()), module(rows).detach(), atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [0, 1])
def test_pytorchs_own_quantization_aware_training(version):
    from torch.ao import quantization

    module = randomized(nn.Sequential(quantization.QuantStub(), nn.Linear(6, 5), nn.ReLU(), nn.Linear(5, 3)))
    module.qconfig = quantization.get_default_qat_qconfig("x86", version)
    quantization.prepare_qat(module, inplace=True)
    module(torch.randn(64, 6))
    with pytest.raises(sc.InputError, match="disable_observer"):
        sc.Network.from_torch(module, torch.zeros(1, 6))
    module[3].activation_post_process = nn.Identity()
    assert_same(module.apply(quantization.disable_observer), (6,))


def test_an_exported_module_with_its_example_in_a_tuple():
    module = randomized(nn.Sequential(Lambda(STEPS["cast"]), nn.Linear(4, 2)))
    rows = torch.randn(20, 4)
    exported = torch.export.export(module, (rows,), dynamic_shapes=({0: torch.export.Dim("rows")},)).module()
    network = sc.Network.from_torch(exported, (rows,))
    np.testing.assert_allclose(network.scores(rows.numpy()), module(rows).detach(), atol=1e-5)


class BinaryLinear(nn.Linear):
    """It keeps its real weights in an attribute, and overwrites the parameter with their signs."""

    def forward(self, x):
        if not hasattr(self.weight, "org"):
            self.weight.org = self.weight.data.clone()
        self.weight.data = self.weight.org.sign()
        self.bias.data.sign_().mul_(0.5)
        self.calls = getattr(self, "calls", 0) + 1
        self.tally = getattr(self, "tally", torch.zeros(1)).add_(1)
        return functional.linear(x, self.weight, self.bias)


def test_the_module_is_left_as_it_was():
    module = randomized(nn.Sequential(BinaryLinear(4, 5), nn.BatchNorm1d(5), Lambda(by_data), BinaryLinear(5, 2)))
    module[3].eval()
    module[3].tally = torch.zeros(1)
    before = copy.deepcopy(module.state_dict())
    state = torch.get_rng_state()
    example = torch.tensor([[0.5, -1, 2, 3]])
    sc.Network.from_torch(module, example)
    assert all(torch.equal(tensor, before[name]) for name, tensor in module.state_dict().items())
    assert [part.training for part in module] == [True, True, True, False]
    assert not hasattr(module[0].weight, "org") and not hasattr(module[0], "calls")
    assert module[3].tally == 0
    assert torch.equal(state, torch.get_rng_state()) and example.tolist() == [[0.5, -1, 2, 3]]
    assert not torch.nn.modules.module._global_forward_pre_hooks
    assert_same(module, (4,))


def test_straight_through_weights_are_whole_signs():
    latent = torch.randn(40, 6, generator=torch.Generator().manual_seed(0)).clamp(-1.5, 1.5)
    weights = straight_through(0.3 * latent.sign(), latent)
    assert len(weights.abs().unique()) > 1
    module = Lambda(lambda x: (x @ weights + 0.1).sign() @ torch.arange(6.0))
    network = sc.Network.from_torch(module, torch.ones(40), inputs="-1/+1")
    assert np.abs(network.layers[0].weights).max() == 1


def test_a_table_names_the_features_and_a_softmax_gives_the_probabilities():
    module = randomized(nn.Sequential(nn.Linear(2, 4), Lambda(torch.sign), nn.Linear(4, 3), nn.LogSoftmax(1))).double()
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["a", "b"])
    network = sc.Network.from_torch(module, table, classes=["x", "y", "z"])
    wanted = module(torch.tensor(table.to_numpy())).exp().detach()
    assert (network.feature_names, network.classes) == (["a", "b"], ("x", "y", "z"))
    np.testing.assert_allclose(network.probabilities(table[["b", "a"]]), wanted, atol=1e-12)


def random_module(seed):
    """Convolutions and dense layers, each with random parts around its step. Some leave the step out."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    shape = (2, 6, 6)
    parts = []

    def shape_now():
        return nn.Sequential(*copy.deepcopy(parts)).eval()(torch.zeros(1, *shape)).shape[1:]

    def maybe(*choices):
        if rng.random() < 0.5:
            parts.append(rng.choice(choices))

    def pools():
        return [nn.MaxPool2d(2, 1, 1), nn.MaxPool2d(2, ceil_mode=True), nn.AvgPool2d(2, 1, 1), nn.AdaptiveAvgPool2d(1)]

    def activation(norm, width):
        maybe(
            nn.ReLU(inplace=True),
            nn.PReLU(width),
            nn.LeakyReLU(0.2),
            nn.Hardtanh(),
            nn.Tanh(),
            nn.ELU(),
            nn.Hardswish(),
        )
        if norm is nn.BatchNorm2d:
            maybe(*pools())
        parts.append(norm(width))
        if rng.random() < 0.95:
            parts.append(Lambda(STEPS[rng.choice(list(STEPS))]))

    for _ in range(rng.randint(0, 2)):
        maybe(nn.ConstantPad2d((1, 0, 0, 1), -1.0), nn.ReplicationPad2d(1), Lambda(lambda x: x.flip(1).transpose(2, 3)))
        channels = shape_now()[0]
        groups = rng.choice([1, 2, channels])
        parts.append(nn.Conv2d(channels, 4, 2, rng.randint(1, 2), 1, rng.randint(1, 2), groups))
        if groups == channels:
            maybe(nn.Conv2d(4, 4, 1))
        activation(nn.BatchNorm2d, 4)
        maybe(*pools())
    parts.append(nn.Flatten())
    for _ in range(rng.randint(len(parts) == 1, 1)):
        parts.append(nn.Linear(shape_now()[0], 5))
        activation(nn.BatchNorm1d, 5)
    parts.append(nn.Linear(shape_now()[0], rng.choice([1, 3])))
    return randomized(nn.Sequential(*parts), seed), shape


def is_read(seed):
    """A module may be refused for what it is, but never because what was read disagrees with it."""
    module, shape = random_module(seed)
    try:
        assert_same(module, shape)
    except sc.InputError as error:
        assert error.place, error
        return False
    return True


@pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_a_random_module_gives_its_outputs_or_is_refused(seed):
    is_read(seed)


@pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
def test_most_random_modules_are_read():
    assert sum(map(is_read, range(20))) >= 14


def partly_written(x):
    x[:, :2] = 0
    return x.sign()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (torch.relu, "layer '1': its activation 'relu' is not binary or few-valued.*sc.estimate"),
        (functional.gelu, "layer '1': its activation 'gelu'"),
        (lambda x: x, "layer '0': .*no sign or step"),
        (lambda x: x + x.sign() @ torch.eye(4), "layer '1': it joins the signals of two layers.*sc.estimate"),
        (lambda x: (x + x.flip(1)).sign(), "joins the signals of different units"),
        (lambda x: torch.cat([x[:, :2].sign(), x[:, 2:]], 1), "joins several tensors"),
        (lambda x: x.sign() * x.abs().mean(1, keepdim=True), "layer '1': .*(different shapes|not binary)"),
        (lambda x: x.sign() if x.sum() > -1e9 else x, "layer '1': it branches on its input's values"),
        (lambda x: (x - len(torch.nonzero(x > 1e6))).sign(), "it branches on its input's values"),
        (lambda x: (x - x[x > 1e6].numel()).sign(), "it branches on its input's values"),
        (lambda x: x.round().to(torch.int8).clamp(-4, 3).float(), "a short integer type"),
        (lambda x: (x.clamp(0, 100).to(torch.int8) * 2).float(), "a short integer type"),
        (lambda x: x.sign() * (np.random.random() < 2), "random at inference"),
        (lambda x: x.sign() * len(x.tolist()) / len(x), "outside PyTorch"),
        (lambda x: torch.from_numpy(np.sign(x.numpy())), "outside PyTorch"),
        (lambda x: (x + torch.rand_like(x)).sign(), "layer '1': it is random at inference"),
        (lambda x: functional.dropout(x.sign(), training=True), "random at inference"),
        (lambda x: (x + random.random()).sign(), "random at inference"),
        (lambda x: (x + (len(x) > 10)).sign(), "disagree on .* by more than rounding"),
        (lambda x: (x - x.mean(0)).sign(), "depends on the other rows"),
        (lambda x: x.flip(0).sign(), "mixes the rows"),
        (lambda x: functional.batch_norm(x, None, None, training=True).sign(), "normalizes by each batch"),
        (lambda x: (x + torch.arange(len(x))[:, None]).sign(), "rows of a batch in different ways"),
        (partly_written, "a part of a tensor"),
        (lambda x: x.half().sign().float(), "half precision"),
        (lambda x: x.view(1, 4), "failed on rows of shape"),
        (torch.ones_like, "does not depend on its input"),
    ],
)
def test_refusals(function, cause):
    module = randomized(nn.Sequential(nn.Linear(4, 4), Lambda(function), nn.Linear(4, 2)))
    with pytest.raises(sc.InputError, match=cause):
        sc.Network.from_torch(module, torch.zeros(1, 4))
    assert module.training


def test_the_comparison_feeds_numbers_far_from_the_example():
    class Hidden(nn.Linear):
        def forward(self, x):
            is_recorded = torch._C._len_torch_dispatch_stack() > 0
            return super().forward((x > 0).float() if is_recorded else ((x > 0) & (x < 20)).float())

    with pytest.raises(sc.InputError, match="by more than rounding"):
        sc.Network.from_torch(randomized(Hidden(4, 2)), torch.zeros(1, 4))


def test_pooled_inputs_need_a_step_after_the_pooling():
    module = nn.Sequential(Lambda(STEPS["DoReFa"]), nn.MaxPool1d(2), nn.Flatten(), nn.Linear(2, 2))
    with pytest.raises(sc.InputError, match="layer '3': it weighs maxima of its inputs"):
        sc.Network.from_torch(module, torch.zeros(1, 1, 4))


@pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
def test_a_module_whose_ties_are_settled_by_rounding_is_refused():
    module = Lambda(lambda x: ((x @ torch.ones(20, 4) * 0.1 + 0.7) - 0.7 - 0.2).sign() @ torch.ones(4, 1))
    with pytest.raises(sc.InputError, match="rounding of floats decides"):
        sc.Network.from_torch(module, torch.ones(20), inputs="-1/+1")


@pytest.mark.parametrize(
    ("module", "example", "cause"),
    [
        ("model.pt", [[0.0]], "expected a torch.nn.Module"),
        (nn.Linear(1, 1), [["a"]], "real numbers"),
        (nn.Linear(1, 1), [], "one or more rows"),
        (nn.Linear(1, 1).half(), [[0.0]], "half precision"),
        (nn.LazyLinear(1), [[0.0]], "run it once first"),
        (nn.Linear(1, 1, device="meta"), [[0.0]], "dense tensors that hold numbers"),
        (Lambda(lambda x: (x, x)), [[0.0]], "one tensor"),
    ],
)
def test_bad_arguments(module, example, cause):
    with pytest.raises(sc.InputError, match=cause):
        sc.Network.from_torch(module, example)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["integers", "signs", "eight bits"])
def test_brevitas(kind):
    q = pytest.importorskip("brevitas.nn")
    from brevitas import quant

    torch.manual_seed(0)
    passing = {"return_quant_tensor": True}
    binary = {"weight_quant": quant.SignedBinaryWeightPerTensorConst}
    parts = {
        "integers": lambda: [
            q.QuantIdentity(bit_width=4, **passing),
            q.QuantConv2d(1, 4, 3, padding="same", weight_bit_width=3, bias_quant=quant.Int32Bias, **passing),
            q.QuantReLU(bit_width=3, **passing),
            nn.MaxPool2d(2),
            q.TruncAvgPool2d(2, bit_width=3),
            nn.Flatten(),
            q.QuantLinear(16, 3, weight_bit_width=2, weight_scaling_per_output_channel=True, **passing),
        ],
        "signs": lambda: [
            q.QuantIdentity(act_quant=quant.SignedBinaryActPerTensorConst),
            q.QuantConv2d(1, 3, 3, **binary),
            nn.BatchNorm2d(3),
            q.QuantIdentity(act_quant=quant.SignedTernaryActPerTensorConst),
            nn.Flatten(),
            q.QuantLinear(108, 6, **binary),
            q.QuantReLU(bit_width=1),
            q.QuantLinear(6, 3, **binary),
        ],
        "eight bits": lambda: [
            q.QuantIdentity(),
            nn.Flatten(),
            q.QuantLinear(64, 6),
            q.QuantReLU(),
            q.QuantLinear(6, 6),
            q.QuantTanh(),
            q.QuantLinear(6, 3, output_quant=quant.Int8ActPerTensorFloat),
        ],
    }
    module = nn.Sequential(*parts[kind]())
    for _ in range(3):  # It learns its scales from what it sees in training.
        module(torch.randn(64, 1, 8, 8))
    network = assert_same(module, (1, 8, 8))
    assert network.most_values == {"integers": 8, "signs": 3, "eight bits": 256}[kind]
