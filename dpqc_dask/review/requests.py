"""What the page may ask."""

from typing import Annotated, Any

from pydantic import Field

from ..catalog.toml import Scope, Start
from ..model.strict import StrictModel
from ..steps.areas import Area
from .pictures import REASON

Km = Annotated[float, Field(ge=-1e4, le=1e4)]
Pixels = Annotated[int, Field(ge=8, le=1200)]


class Nothing(StrictModel):
    pass


class Place(StrictModel):
    """The nearest volume and sweep stand in for those that are not there."""

    site: str = ""
    time: Start = None
    twin: int = Field(default=0, ge=0)
    sweep: int | None = None
    change: dict[str, Any] = Field(default_factory=dict)  # settings to try, by dotted key
    editing: str = ""  # the ID of the window that the change is to replace


class View(Place):
    steps: int = Field(default=0, ge=-(10**6), le=10**6)  # in time
    alike: bool = False  # whether steps keep to one kind of scan
    angle: float | None = None  # of the last PPI, which the sweep number may no longer have
    field: str = REASON
    size: tuple[Pixels, Pixels] = (400, 400)
    map: tuple[Km, Km, Km, Km] | None = None
    section: tuple[Km, Km, Km, Km] | None = None  # the same for an RHI
    mark: Area | None = None


class Locating(Place):
    focus: str = ""  # which of the gates or sweeps a finding is about
    mark: Area | None = None


class Marking(Place):
    finding: str = Field("", max_length=100)  # its ID; without one, the volume is marked


class Stretch(StrictModel):
    site: str = ""
    first: int = Field(ge=0)
    count: int = Field(ge=1, le=200)


class Point(Place):
    x: Km
    y: Km


class Drag(Place):
    path: list[tuple[Km, Km]] = Field(min_length=2)
    km_per_pixel: float = Field(gt=0)


class Counting(Scope):
    site: str = ""  # and time of the volume on show
    time: Start = None


class Saving(Counting):
    note: str = Field("", max_length=2000)
    change: dict[str, Any]
    editing: str = ""


class Removing(StrictModel):
    window: str  # its ID


class Undoing(StrictModel):
    edit: int | None = None  # the page's last, which another tab may have followed with its own
