"""The settings that override what the readers would guess."""

from pydantic import BaseModel, ConfigDict


class ReadOptions(BaseModel):
    """The `[input]` table of gridpipe.toml."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    timezone: str = "UTC"
