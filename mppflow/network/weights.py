"""A network to and from safetensors."""

import torch
from safetensors.torch import load, save

from mppflow.errors import ModelError
from mppflow.network.unet import UNet


def weights_of(network: torch.nn.Module) -> bytes:
    return save({name: value.cpu().contiguous() for name, value in network.state_dict().items()})


def network_of(weights: bytes, channels: tuple[int, int, int]) -> UNet:
    with torch.random.fork_rng(devices=[]):  # initialising must not draw on the caller's seed
        network = UNet(channels=channels)
    try:
        network.load_state_dict(load(weights))
    except RuntimeError as error:
        raise ModelError(
            f"the model's weights are not those of a network with channels {list(channels)}: "
            "restore its model.toml and network.safetensors"
        ) from error
    return network
