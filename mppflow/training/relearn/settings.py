"""What to relearn from, how, and what counts as better."""

from typing import Literal

from pydantic import Field, field_validator

from mppflow.utils.settings import Bands, Names, Settings, path_as_text


class RelearnSettings(Settings):
    data: str | None = Field(None, min_length=1)  # labels besides the catalogue's reviewed cells
    catalog: str = Field(min_length=1)
    area: str | None = Field(None, min_length=1)  # the polygons in which an export was corrected
    signer: str | None = None  # module:function, as for ingest
    gsd: float | None = Field(None, gt=0)
    bands: Bands | None = None
    classes: Names | None = None  # by default those that mean the model's label
    method: Literal["auto", "pseudolikelihood", "contrastive", "margin", "linear"] = "auto"
    network_steps: int = Field(0, ge=0)
    margin: float = Field(0.01, gt=0, le=1)  # the least gain in AP or F1
    confidence: float = Field(0.95, ge=0.5, le=0.99)  # that the gain is no chance
    min_ap: float = Field(0.3, ge=0, le=1)  # under which the labels are taken to be wrong
    min_retention: float = Field(0.9, ge=0, le=1)  # of other imagery's sure objects and count
    device: Literal["auto", "cpu", "cuda"] = "auto"
    seed: int = Field(0, ge=0, lt=2**63)
    force: bool = False  # even if no labels are new

    _allow_paths = field_validator("data", "catalog", "area", mode="before")(path_as_text)

    def recorded(self) -> str:
        """What shapes the verdict, besides the labels. A new option's default dates nothing."""
        deciding = {"method", "network_steps", "margin", "confidence", "min_ap", "seed"}
        deciding |= {"min_retention"}
        return self.model_dump_json(include=deciding, exclude_defaults=True)
