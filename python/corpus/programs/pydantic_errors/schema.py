from pydantic import BaseModel, Field


class Reading(BaseModel):
    sensor: int
    volts: list[float] = Field(min_length=1)
