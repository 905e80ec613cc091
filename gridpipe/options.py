"""The choices that decide how a feeder is learned."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

Method = Literal["likelihood", "laplacian"]
Loss = Literal["ls", "lad"]
Solver = Literal["direct", "conic"]


class LearnOptions(BaseModel):
    """The `[learn]` table of gridpipe.toml."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    method: Method = "likelihood"
    loss: Loss = "ls"
    solver: Solver = "direct"
