from datetime import date

from pydantic import BaseModel, Field, field_validator

from burla_node import remote_parallel_map


class Sample(BaseModel):
    code: str
    taken: date
    ph: float = Field(ge=0, le=14)

    @field_validator("code")
    @classmethod
    def upper(cls, code):
        return code.upper()


class Finding(BaseModel):
    sample: Sample
    is_acid: bool


def assess(sample):
    return Finding(sample=sample, is_acid=sample.ph < 7)


samples = [Sample(code="a1", taken="2024-05-01", ph=6.2), Sample(code="b2", taken="2024-05-02", ph=8)]
for finding, sample in zip(remote_parallel_map(assess, samples), samples):
    print(finding.model_dump_json(), isinstance(finding, Finding), finding.sample == sample)
