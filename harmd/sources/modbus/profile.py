"""A meter's register map, as a TOML file describes it.

A file lists addresses as the meter's manual does. `Cell.address` is the 0-based one sent on the wire.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from harmd.config.angles import AngleConvention
from harmd.config.meters import Hookup, ModbusMeter
from harmd.config.toml_file import read_toml
from harmd.config.validation import explain
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER, Detail
from harmd.core.site import Section
from harmd.core.wording import did_you_mean

LARGEST_READ = 125  # the protocol's limit, in registers
ADDRESSES = 65536
QUANTITIES = {
    Detail.MAGNITUDES: ("v_rms", "i_rms"),
    Detail.POWERS: ("v_rms", "i_rms", "p_w", "q_var"),
    Detail.PHASORS: ("v_rms", "i_rms", "v_angle", "i_angle"),
}
_MAY_HOLD = {
    "v_rms": ("percent", "total-rms"),
    "i_rms": ("percent", "total-rms"),
    "p_w": ("total",),
    "q_var": ("total",),
}
_SHIPPED = Path(__file__).with_name("profiles")

NumberType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
WordOrder = Literal["high-first", "low-first"]


@dataclass(frozen=True, slots=True)
class Coding:
    """How a number is laid out in registers."""

    type: NumberType
    word_order: WordOrder
    swap_bytes: bool
    no_value: tuple[int, ...]

    @property
    def width(self) -> int:
        """In registers."""
        return int(self.type[-2:]) // 16


@dataclass(frozen=True, slots=True)
class Cell:
    """Where one number is, and the factor that turns it into its unit."""

    address: int
    coding: Coding
    scale: float

    @property
    def end(self) -> int:
        return self.address + self.coding.width


class Number(Section):
    """What is not stated here is taken from the top of the file."""

    type: NumberType | None = None
    word_order: WordOrder | None = None
    no_value: tuple[int, ...] | None = None
    scale: float = 1

    @model_validator(mode="after")
    def _scale_keeps_the_value(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale may not be 0")
        return self


class Register(Number):
    """A single value."""

    address: int


class Clock(Register):
    """Seconds since 1970 UTC, once scaled. A "reading-time" changes exactly when the values do."""

    holds: Literal["reading-time", "present-time"]


class OrderBlock(Number):
    """One quantity over a run of orders."""

    orders: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(le=1000)]]  # the first and the last
    addresses: tuple[int, ...] = Field(min_length=1, max_length=3)  # of the first order, for each phase
    stride: int | None = Field(default=None, ge=1)  # from one order to the next; by default one number
    order_step: int = Field(default=1, ge=1)  # 2 for a table of odd orders
    holds: Literal["absolute", "percent", "total-rms", "total"] = "absolute"

    @property
    def listed(self) -> range:
        return range(self.orders[0], self.orders[1] + 1, self.order_step)

    @model_validator(mode="after")
    def _orders_suit(self) -> Self:
        if not self.listed:
            raise ValueError("orders must be [first, last], with the lower one first")
        if self.holds == "percent" and 1 in self.listed:
            raise ValueError("percentages start at order 2; give order 1 a block of its own, in V or A")
        if self.holds in ("total-rms", "total") and self.orders != (1, 1):
            raise ValueError("a total stands in for the fundamental, so it needs orders = [1, 1]")
        return self


class Profile(Hookup, AngleConvention):
    """A register map."""

    description: str = ""
    function_code: Literal[3, 4] = 3
    address_base: int  # what the manual calls the register that is 0 on the wire
    largest_read: int = Field(default=LARGEST_READ, ge=4, le=LARGEST_READ)
    ranges: tuple[tuple[int, int], ...] = ()  # [first, last]; a read crosses unused registers only in one
    type: NumberType = "float32"
    word_order: WordOrder = "high-first"
    swap_bytes: bool = False
    no_value: tuple[int, ...] = ()  # bit patterns; NaN and infinity always mean "no value"
    angle_unit: Literal["degrees", "radians"] = "degrees"
    clock: Clock | None = None
    event: Register | None = None  # not 0 while the meter flags its readings
    frequency: Register | None = None
    primary: Register | None = None  # 0 while the meter gives secondary values
    v_line: tuple[Register, Register, Register] | None = None  # rms V12, V23 and V31, for own-phase angles
    v_rms: tuple[OrderBlock, ...] = Field(min_length=1)
    i_rms: tuple[OrderBlock, ...] = Field(min_length=1)
    v_angle: tuple[OrderBlock, ...] = ()
    i_angle: tuple[OrderBlock, ...] = ()
    p_w: tuple[OrderBlock, ...] = ()
    q_var: tuple[OrderBlock, ...] = ()

    @property
    def detail(self) -> Detail:
        """What it gives for the harmonics."""
        angles, powers = (any(block.listed[-1] > 1 for block in part) for part in (self.i_angle, self.p_w))
        return Detail.PHASORS if angles else Detail.POWERS if powers else Detail.MAGNITUDES

    @property
    def quantities(self) -> tuple[str, ...]:
        """Those that are read, some perhaps for the fundamental alone."""
        if self.detail is Detail.MAGNITUDES and (self.p_w or self.i_angle):
            return QUANTITIES[Detail.POWERS if self.p_w else Detail.PHASORS]
        return QUANTITIES[self.detail]

    @property
    def phases(self) -> int:
        return len(self.v_rms[0].addresses)

    @property
    def orders(self) -> list[int]:
        """The orders that harmd can use."""
        return sorted({h for block in self.v_rms + self.i_rms for h in block.listed if h <= HIGHEST_ORDER})

    @property
    def wire_ranges(self) -> list[range]:
        return [range(first - self.address_base, last + 1 - self.address_base) for first, last in self.ranges]

    def blocks(self, quantity: str) -> tuple[OrderBlock, ...]:
        blocks: tuple[OrderBlock, ...] = getattr(self, quantity)
        return blocks

    def block(self, quantity: str, order: int) -> OrderBlock | None:
        return next((block for block in self.blocks(quantity) if order in block.listed), None)

    def cell(self, register: Register) -> Cell:
        return Cell(register.address - self.address_base, self._coding(register), register.scale)

    def block_cell(self, block: OrderBlock, phase: int, order: int) -> Cell:
        coding = self._coding(block)
        offset = block.listed.index(order) * (block.stride or coding.width)
        return Cell(block.addresses[phase] + offset - self.address_base, coding, block.scale)

    def named_cells(self) -> list[tuple[str, Cell]]:
        """Every number that harmd may read."""
        singles = {
            "clock": self.clock,
            "event": self.event,
            "frequency": self.frequency,
            "primary": self.primary,
            **dict(zip(("v_line V12", "v_line V23", "v_line V31"), self.v_line or (), strict=False)),
        }
        return [(name, self.cell(register)) for name, register in singles.items() if register] + [
            (f"{quantity} L{phase + 1} order {order}", self.block_cell(block, phase, order))
            for quantity in self.quantities
            for block in self.blocks(quantity)
            for phase in range(self.phases)
            for order in block.listed
        ]

    def _coding(self, number: Number) -> Coding:
        no_value = self.no_value if number.no_value is None else number.no_value
        return Coding(
            number.type or self.type, number.word_order or self.word_order, self.swap_bytes, no_value
        )

    @model_validator(mode="after")
    def _blocks_agree(self) -> Self:
        spare = "v_angle" if self.angle_reference == "same-order" and not self.v_angle else None
        for one, other in (("v_angle", "i_angle"), ("p_w", "q_var")):
            if one != spare and bool(self.blocks(one)) != bool(self.blocks(other)):
                raise ValueError(f"{one} and {other} go together; give both or neither")
        if self.v_angle and self.angle_reference is None:
            raise ValueError('angles need an angle_reference, such as "L1", "own-phase" or "common"')
        for quantity in (quantity for quantity in self.quantities if quantity != spare):
            blocks = self.blocks(quantity)
            orders = [order for block in blocks for order in block.listed]
            if 1 not in orders or len(set(orders)) < len(orders):
                raise ValueError(f"{quantity} must list order 1, and no order twice")
            if any(len(block.addresses) != self.phases for block in blocks):
                raise ValueError(
                    f"{quantity} needs {self.phases} addresses in each block, one for each phase"
                )
            if wrong := {block.holds for block in blocks} - {"absolute", *_MAY_HOLD.get(quantity, ())}:
                able = " and ".join(name for name, kinds in _MAY_HOLD.items() if min(wrong) in kinds)
                raise ValueError(f'{quantity} cannot have holds = "{min(wrong)}"; only {able} can')
        return self

    @model_validator(mode="after")
    def _cells_fit(self) -> Self:
        cells, ranges = sorted(self.named_cells(), key=lambda named: named[1].address), self.wire_ranges
        for name, cell in cells:
            place = f"{name} is at {cell.address + self.address_base}"
            if cell.address < 0 or cell.end > ADDRESSES:
                raise ValueError(f"{place}, which Modbus cannot address; check address_base")
            if ranges and not any(cell.address in span and cell.end - 1 in span for span in ranges):
                raise ValueError(f"{place}, outside the ranges; correct the address or add its range")
        for (name, cell), (next_name, following) in pairwise(cells):
            if following.address < cell.end:
                raise ValueError(f"{name} and {next_name} overlap; check their addresses, type and stride")
        return self


def shipped_profiles() -> list[str]:
    return sorted(file.stem for file in _SHIPPED.glob("*.toml"))


def load_profile(name: str | Path, options: Sequence[str] = (), **changes: object) -> Profile:
    """A shipped profile by its name, or the user's own by its Path. Raises InputError.

    Each of `options` names a table in the file whose keys replace those at its top. So do `changes`.
    """
    if isinstance(name, str) and name not in (shipped := shipped_profiles()):
        raise InputError(
            f'no profile "{name}" is shipped.{did_you_mean(name, shipped)} Choose from {", ".join(shipped)}, '
            "or give the path of your own .toml file."
        )
    document = read_toml(_SHIPPED / f"{name}.toml" if isinstance(name, str) else name)
    data = _with_options(document.data, options, name) | changes
    try:
        return Profile.model_validate(data)
    except ValidationError as error:
        address, cause = explain(error, Profile, data)[0]
        raise InputError(f"{document.place(address)}: {cause}") from None


def meter_profile(meter: ModbusMeter) -> Profile:
    """The profile with all that the meter's own settings change in it. Raises InputError."""
    changes = meter.model_dump(include={"address_base", "word_order"}, exclude_none=True)
    changes |= meter.stated()
    profile = load_profile(meter.profile, meter.profile_options, **changes)
    if (keys := profile.decoding_for(meter).angle_keys()) == profile.angle_keys():
        return profile
    return load_profile(meter.profile, meter.profile_options, **changes, **keys)


def _with_options(written: dict[str, Any], chosen: Sequence[str], name: str | Path) -> dict[str, Any]:
    data = dict(written)
    options = data.pop("options", {})
    if not isinstance(options, dict) or not all(isinstance(keys, dict) for keys in options.values()):
        raise InputError(f"{name}: each option must be a table, as in [options.percent-voltages]")
    for option in chosen:
        if option not in options:
            raise InputError(
                f'the profile {name} has no option "{option}".{did_you_mean(option, list(options))} '
                f"Its options are: {', '.join(options) or 'none'}."
            )
        data |= options[option]
    return data
