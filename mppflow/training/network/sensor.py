"""The sensor model that augments training: light, air, optics and processing.

None of it moves an object.
"""

import io
from collections.abc import Callable, Collection, Iterator

import numpy as np
from numpy.typing import NDArray
from PIL import Image as Pillow
from scipy import ndimage

Image = NDArray[np.float32]  # (height, width, 3 or 1) in [0, 1]
Pixels = NDArray[np.uint8]  # (height, width, 3), black where there is no data

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
HEAVY_NOISE_SHARE, CLEAR_SHARE = 0.18, 0.27
# The chances of each effect. At most one of each group applies.
AIR = {"haze": 0.16, "thin cloud": 0.22, "smoke": 0.08, "dusk": 0.1}
BANDS = {"panchromatic": 0.22, "pansharpened": 0.2}
OPTICS = {"soft": 0.2, "coarse": 0.16, "motion blur": 0.14}


def draw_effects(rng: np.random.Generator, heavy_noise: bool = True) -> set[str]:
    """Choose the effects of a random sensor on a random day. A clear view has none."""
    kind = rng.random()
    if kind < CLEAR_SHARE:
        return set()
    if heavy_noise and kind > 1 - HEAVY_NOISE_SHARE:  # under which little else would show
        return {"heavy noise"}
    return {"processing", *_one_of_each(rng, AIR, BANDS, OPTICS)}


def _one_of_each(rng: np.random.Generator, *groups: dict[str, float]) -> Iterator[str]:
    for chances in groups:
        index = np.searchsorted(np.cumsum(list(chances.values())), rng.random())
        yield from list(chances)[index : index + 1]


def degrade(image: Image, effects: Collection[str], rng: np.random.Generator) -> Image:
    """Return `image` in a random light, with each of `effects` at a random strength."""
    image = recolour(image, rng)
    if rng.random() < 0.15:
        image = shade(image, rng)
    if "heavy noise" in effects:
        return with_noise(image, rng.uniform(0.15, 0.35), rng)
    if not effects:
        return image
    if rng.random() < 0.1:
        image = glint(image, rng)
    image, contrast = _through_air(image, effects, rng)
    image = _through_optics(image, effects, rng)
    if rng.random() < 0.4:
        image = with_noise(image, contrast * 0.08 * rng.random() ** 2, rng)
    if rng.random() < 0.2:
        image = sharpen(image, rng.uniform(0.6, 1.5), rng.uniform(0.3, 1.5))
    if rng.random() < 0.2:
        return compress(image, quality=int(rng.integers(40, 95)))
    return np.divide(to_bytes(image), 255, dtype=np.float32)


def _through_air(
    image: Image, effects: Collection[str], rng: np.random.Generator
) -> tuple[Image, float]:
    """Apply the effects of `AIR`. Also return about the share of contrast left."""
    contrast = rng.uniform(0.25, 0.9)
    airlight = rng.uniform(0.55, 0.95) + rng.uniform(0, 0.08) * np.array([-1, 0, 1])
    if "smoke" in effects:
        airlight = rng.uniform(0.2, 0.7) + rng.uniform(0, 0.16) * np.array([1, 0, -1])
    if "haze" in effects:
        return veil(image, contrast, airlight), contrast
    if "thin cloud" in effects or "smoke" in effects:
        cover = smooth_field(image, rng.uniform(20, 100), rng)
        return veil(image, 1 - (1 - contrast * 0.8) * cover, airlight), contrast
    if "dusk" in effects:
        return image * (0.8 * contrast * rng.normal(1, 0.08, 3)).astype(np.float32), contrast
    return image, 1.0


def _through_optics(image: Image, effects: Collection[str], rng: np.random.Generator) -> Image:
    """Apply the effects of `BANDS` and `OPTICS`."""
    if "panchromatic" in effects:
        image = panchromatic(image, rng.dirichlet(12 * LUMA), rng.uniform(-2, 3))
    if "pansharpened" in effects:
        image = pansharpen(image, rng.uniform(2, 5))
    if "soft" in effects:
        return blur(image, rng.uniform(0.4, 1.2))
    if "motion blur" in effects:
        return motion_blur(image, rng.uniform(1.5, 4), rng.uniform(0, np.pi))
    return coarsen(image, rng.uniform(1.1, 2)) if "coarse" in effects else image


def by_another_sensor(pixels: Pixels, rng: np.random.Generator) -> Pixels:
    """Change light, air and optics alone, so that a network would find about the same objects."""
    effects = set(_one_of_each(rng, AIR, BANDS, OPTICS))

    def change(image: Image) -> Image:
        return _through_optics(_through_air(recolour(image, rng), effects, rng)[0], effects, rng)

    return keeping_nodata(pixels, change)


def keeping_nodata(pixels: Pixels, change: Callable[[Image], Image]) -> Pixels:
    """Apply `change` to the ground alone: nodata stays black, and nothing else turns black."""
    changed = to_bytes(change(np.divide(pixels, 255, dtype=np.float32))).clip(min=1)
    changed = np.broadcast_to(changed, pixels.shape).copy()
    black = (pixels[..., 0] | pixels[..., 1] | pixels[..., 2]) == 0
    if black.sum() >= 25:  # specks of black are deep shadow
        changed[ndimage.maximum_filter(ndimage.minimum_filter(black, 5), 5)] = 0
    return changed


def to_bytes(image: Image) -> NDArray[np.uint8]:
    return (255 * image + 0.5).clip(0, 255).astype(np.uint8)


def recolour(image: Image, rng: np.random.Generator) -> Image:
    """Change saturation, the tone curve, white balance and exposure, which may clip."""
    if rng.random() < 0.25:
        return image
    if rng.random() < 0.12:
        return image + np.float32(rng.uniform(0.4, 1)) * (equalise(image) - image)
    if rng.random() < 0.08:
        image = image[..., rng.permutation(3)]
    grey = image @ LUMA[:, None]
    image = np.clip(grey + (image - grey) * np.float32(rng.uniform(0.6, 1.5)), 0, 1)
    image = image ** np.float32(np.exp(rng.normal(0, 0.25)))
    gains = (rng.uniform(0.8, 1.4) * rng.normal(1, 0.04, 3)).astype(np.float32)
    return np.clip(image * gains + np.float32(rng.uniform(-0.1, 0.06)), 0, 1)


def equalise(image: Image) -> Image:
    """Flatten the histogram of all bands together, leaving black out."""
    levels = to_bytes(image)
    below = np.bincount(levels[levels > 0], minlength=256).cumsum()
    return (below / max(below[-1], 1)).astype(np.float32)[levels]


def shade(image: Image, rng: np.random.Generator) -> Image:
    """Cast the bluish shadow of a building, or the mottled one of trees."""
    if rng.random() < 0.5:
        cover = beyond_random_line(image, rng)[..., None] / np.float32(rng.uniform(1, 4))
    else:
        cover = 5 * smooth_field(image, rng.uniform(6, 30), rng) - 2.5
    depth = (rng.uniform(0.3, 0.72) * np.array([1.05, 1, 0.9])).astype(np.float32)
    return image * (1 - cover.clip(0, 1) * depth)


def glint(image: Image, rng: np.random.Generator) -> Image:
    """Saturate small spots on the brightest details, as the sun does on glass and metal."""
    grey = image @ LUMA
    shiny = grey - ndimage.uniform_filter(grey, 7) > 0.12
    spots = (shiny & (rng.random(grey.shape) < 0.02)).astype(np.float32)
    return (image + rng.uniform(2, 6) * blur(spots[..., None], rng.uniform(0.6, 1.1))).clip(0, 1)


def veil(image: Image, transmission: float | Image, airlight: float | np.ndarray) -> Image:
    """Koschmieder's law of haze: `transmission` of the ground's light, and the rest airlight."""
    air = np.asarray(airlight, np.float32)
    return (air + (image - air) * np.asarray(transmission, np.float32)).clip(0, 1)


def blur(image: Image, sigma: float) -> Image:
    """Blur by a Gaussian of `sigma` pixels."""
    return ndimage.gaussian_filter(image, (sigma, sigma, 0), truncate=2.5)


def motion_blur(image: Image, length: float, angle: float) -> Image:
    """Average along a line of `length` pixels."""
    reach, along = int(length / 2) + 1, length * (np.arange(32) - 15.5) / 32
    taps = np.arange(-reach - 0.5, reach + 1)
    kernel = np.histogram2d(along * np.sin(angle), along * np.cos(angle), (taps, taps))[0]
    return ndimage.convolve(image, kernel[..., None] / len(along), mode="nearest")


def sharpen(image: Image, sigma: float, amount: float) -> Image:
    """Apply an unsharp mask."""
    return (image + np.float32(amount) * (image - blur(image, sigma))).clip(0, 1)


def coarsen(image: Image, factor: float) -> Image:
    """Take the image with pixels `factor` times as large, and resample it to its own grid."""
    height, width = image.shape[:2]
    small = max(round(width / factor), 1), max(round(height / factor), 1)
    bands = (Pillow.fromarray(image[..., band]) for band in range(image.shape[2]))
    coarse = (band.resize(small, Pillow.Resampling.HAMMING) for band in bands)
    return np.dstack(
        [np.asarray(b.resize((width, height), Pillow.Resampling.BICUBIC)) for b in coarse]
    )


def pansharpen(image: Image, ratio: float) -> Image:
    """Keep the detail of brightness, with colour from pixels `ratio` times as large."""
    grey = image @ LUMA[:, None]
    return (grey + coarsen(image - grey, ratio)).clip(0, 1)


def panchromatic(image: Image, weights: np.ndarray = LUMA, infrared: float = 0.0) -> Image:
    """Mix one band. A real one reaches into the near-infrared, where leaves are bright."""
    grey = image @ weights.astype(np.float32)[:, None]
    if infrared <= 0:
        return grey
    greenness = (image @ np.array([[-0.5], [1], [-0.5]], np.float32)).clip(0, 0.1)
    return (grey + np.float32(infrared) * blur(greenness, 1.0)).clip(0, 1)


def with_noise(image: Image, sigma: float, rng: np.random.Generator) -> Image:
    """Add Gaussian noise, independently in each band."""
    noise = rng.standard_normal(image.shape, dtype=np.float32)
    return np.clip(image + np.float32(sigma) * noise, 0, 1)


def compress(image: Image, codec: str = "JPEG", **options: object) -> Image:
    """Encode the image with a codec of Pillow's, and decode it."""
    stored, levels = io.BytesIO(), to_bytes(image)
    Pillow.fromarray(levels if image.shape[2] == 3 else levels[..., 0]).save(
        stored, codec, **options
    )
    return np.divide(np.asarray(Pillow.open(stored)), 255, dtype=np.float32).reshape(image.shape)


def smooth_field(image: Image, scale: float, rng: np.random.Generator) -> Image:
    """Return random values (height, width, 1) in [0, 1] that vary over `scale` px and a third."""
    height, width = image.shape[:2]
    field = np.full((height, width), 0.5, np.float32)
    for step, spread in (scale, 0.28), (scale / 3, 0.08):
        knots = rng.normal(0, spread, (int(height / step) + 2, int(width / step) + 2))
        picture, box = (
            Pillow.fromarray(knots.astype(np.float32)),
            (0, 0, width / step, height / step),
        )
        field += np.asarray(picture.resize((width, height), Pillow.Resampling.BICUBIC, box))
    return field.clip(0, 1)[..., None]


def beyond_random_line(
    image: np.ndarray, rng: np.random.Generator, nearest: float = 0.0
) -> NDArray[np.float32]:
    """Return each pixel's signed distance to a line at least `nearest` px from the centre."""
    turn = rng.uniform(0, 2 * np.pi) if rng.random() < 0.5 else rng.integers(4) * np.pi / 2
    y, x = (np.arange(side, dtype=np.float32) - side / 2 for side in image.shape[:2])
    distance = x * np.cos(turn) + y[:, None] * np.sin(turn) - rng.uniform(nearest, len(y) / 2)
    return distance.astype(np.float32)
