"""What an upload answers."""

from typing import Any

from pydantic import BaseModel, Field


class Rows(BaseModel):
    """A few rows, as text."""

    columns: list[str] = Field(description="The columns' names.")
    rows: list[list[str | None]] = Field(description="Long cells are cut. Null is a blank.")


class Refusal(BaseModel):
    """Why the file cannot be pushed with these options."""

    status: int = Field(description="The HTTP status that a push would get.")
    code: str = Field(description="And the `code` of its error.")
    detail: str = Field(description="What was wrong, and what to do.")


class PushReport(BaseModel):
    """How a file was read, and what came of it."""

    head: Rows | None = Field(None, description="The file's first rows, of up to 1,000 columns.")
    roles: dict[str, list[str]] = Field(
        {}, description="The columns in use, by the name of the option that would choose them."
    )
    config: dict[str, Any] | None = Field(None, description="The session's settings.")
    exists: bool = Field(False, description="Whether the session was there before.")
    notes: list[str] = Field([], description="What was assumed or inferred.")
    doubts: list[str] = Field(
        [], description="Readings that may be wrong, each with the option that settles it."
    )
    transitions: Rows | None = Field(None, description="In a preview, the first ones.")
    outcome: str | None = Field(None, description="What was added, or would be.")
    refusal: Refusal | None = Field(None, description="In a preview, in place of the `outcome`.")
