"""The identifiers of IEEE 1159.3 that harmd uses, under the standard's names."""

from enum import Enum, IntEnum, IntFlag
from uuid import UUID


def _guid(text: str) -> bytes:
    return UUID(text).bytes_le


SIGNATURE = _guid("4a111440-e49f-11cf-9900-505144494600")


class PqdifTag(Enum):
    """What a record or an element is."""

    Container = _guid("89738606-f1c3-11cf-9d89-0080c72e70a3")
    RecDataSource = _guid("89738619-f1c3-11cf-9d89-0080c72e70a3")
    RecMonitorSettings = _guid("b48d858c-f5f5-11cf-9d89-0080c72e70a3")
    RecObservation = _guid("8973861a-f1c3-11cf-9d89-0080c72e70a3")
    CompressionStyleID = _guid("8973861b-f1c3-11cf-9d89-0080c72e70a3")
    CompressionAlgorithmID = _guid("8973861c-f1c3-11cf-9d89-0080c72e70a3")
    NameDS = _guid("b48d8587-f5f5-11cf-9d89-0080c72e70a3")
    ChannelDefns = _guid("b48d858d-f5f5-11cf-9d89-0080c72e70a3")
    OneChannelDefn = _guid("b48d858e-f5f5-11cf-9d89-0080c72e70a3")
    ChannelName = _guid("b48d8590-f5f5-11cf-9d89-0080c72e70a3")
    PhaseID = _guid("b48d8591-f5f5-11cf-9d89-0080c72e70a3")
    QuantityTypeID = _guid("b48d8592-f5f5-11cf-9d89-0080c72e70a3")
    QuantityMeasuredID = _guid("c690e872-f755-11cf-9d89-0080c72e70a3")
    SeriesDefns = _guid("b48d8598-f5f5-11cf-9d89-0080c72e70a3")
    OneSeriesDefn = _guid("b48d859a-f5f5-11cf-9d89-0080c72e70a3")
    ValueTypeID = _guid("b48d859c-f5f5-11cf-9d89-0080c72e70a3")
    QuantityUnitsID = _guid("b48d859b-f5f5-11cf-9d89-0080c72e70a3")
    QuantityCharacteristicID = _guid("3d786f9e-f76e-11cf-9d89-0080c72e70a3")
    StorageMethodID = _guid("b48d85a1-f5f5-11cf-9d89-0080c72e70a3")
    SeriesNominalQuantity = _guid("0fa118c8-cb4a-11d2-b30b-fe25cb9a1760")
    NominalFrequency = _guid("0fa118c3-cb4a-11d2-b30b-fe25cb9a1760")
    UseTransducer = _guid("62f28181-f9c4-11cf-9d89-0080c72e70a3")
    UseCalibration = _guid("62f28180-f9c4-11cf-9d89-0080c72e70a3")
    ChannelSettingsArray = _guid("62f28182-f9c4-11cf-9d89-0080c72e70a3")
    OneChannelSetting = _guid("3d786f9a-f76e-11cf-9d89-0080c72e70a3")
    XDSystemSideRatio = _guid("62f2818a-f9c4-11cf-9d89-0080c72e70a3")
    XDMonitorSideRatio = _guid("62f2818b-f9c4-11cf-9d89-0080c72e70a3")
    TimeStart = _guid("3d786f8c-f76e-11cf-9d89-0080c72e70a3")
    ChannelInstances = _guid("3d786f91-f76e-11cf-9d89-0080c72e70a3")
    OneChannelInst = _guid("3d786f92-f76e-11cf-9d89-0080c72e70a3")
    ChannelDefnIdx = _guid("b48d858f-f5f5-11cf-9d89-0080c72e70a3")
    ChannelFrequency = _guid("2747d442-2bd0-11d2-ae42-0060083a2628")
    ChannelGroupID = _guid("f90de218-e67b-4cf1-a295-b021a2d46767")
    SeriesInstances = _guid("3d786f93-f76e-11cf-9d89-0080c72e70a3")
    OneSeriesInstance = _guid("3d786f94-f76e-11cf-9d89-0080c72e70a3")
    SeriesValues = _guid("3d786f99-f76e-11cf-9d89-0080c72e70a3")
    SeriesScale = _guid("3d786f96-f76e-11cf-9d89-0080c72e70a3")
    SeriesOffset = _guid("3d786f97-f76e-11cf-9d89-0080c72e70a3")
    SeriesShareChannelIdx = _guid("8973861f-f1c3-11cf-9d89-0080c72e70a3")
    SeriesShareSeriesIdx = _guid("89738620-f1c3-11cf-9d89-0080c72e70a3")
    UTCtoLST = _guid("6acec12e-43b1-4336-af8f-1dd289e4e168")


class QuantityType(Enum):
    """How a channel is laid out."""

    WAVEFORM = _guid("67f6af80-f753-11cf-9d89-0080c72e70a3")
    VALUELOG = _guid("67f6af82-f753-11cf-9d89-0080c72e70a3")
    PHASOR = _guid("67f6af81-f753-11cf-9d89-0080c72e70a3")
    RESPONSE = _guid("67f6af85-f753-11cf-9d89-0080c72e70a3")


class ValueType(Enum):
    """The part that a series has in its channel."""

    TIME = _guid("c690e862-f755-11cf-9d89-0080c72e70a3")
    VAL = _guid("67f6af97-f753-11cf-9d89-0080c72e70a3")
    AVG = _guid("67f6af9a-f753-11cf-9d89-0080c72e70a3")
    INST = _guid("67f6af9b-f753-11cf-9d89-0080c72e70a3")
    PHASEANGLE = _guid("3d786f9d-f76e-11cf-9d89-0080c72e70a3")
    PHASEANGLE_AVG = _guid("dc762342-3c56-11d2-ae44-0060083a2628")
    FREQUENCY = _guid("c690e868-f755-11cf-9d89-0080c72e70a3")


class Characteristic(Enum):
    """What was worked out from the quantity."""

    RMS = _guid("a6b31ae5-b451-11d1-ae17-0060083a2628")
    SPECTRA = _guid("a6b31ae9-b451-11d1-ae17-0060083a2628")
    SPECTRA_HGROUP = _guid("53be6ba8-0789-455b-9a95-da128683dda7")
    HRMS = _guid("a6b31adc-b451-11d1-ae17-0060083a2628")
    TOTAL_THD = _guid("a6b31aec-b451-11d1-ae17-0060083a2628")
    P = _guid("a6b31ae1-b451-11d1-ae17-0060083a2628")
    Q = _guid("a6b31ae4-b451-11d1-ae17-0060083a2628")
    P_FUND = _guid("1cdda475-1ebb-42d8-8087-d01b0b5cfa97")
    Q_FUND = _guid("672d0310-7810-11d4-a4b3-444553540000")
    P_HARMONIC = _guid("b82b5c80-55c7-11d5-a4b3-444553540000")
    ANGLE_FUND = _guid("672d030f-7810-11d4-a4b3-444553540000")
    FLAGGING = _guid("2a310a59-3cf5-4bc6-b1b4-2602005c00c2")
    FLAGGING_IEC_61000_4_30 = _guid("5fd423aa-de44-4a13-bf5b-af9621bc6ffa")


class QuantityUnits(IntEnum):
    NONE = 0
    TIMESTAMP = 1
    SECONDS = 2
    CYCLES = 3
    VOLTS = 6
    AMPS = 7
    WATTS = 9
    VARS = 10
    HERTZ = 15
    DEGREES = 17
    PERCENT = 19
    PERUNIT = 20


class StorageMethod(IntFlag):
    VALUES = 1
    SCALED = 2
    INCREMENT = 4


QUANTITIES_MEASURED = {1: "voltage", 2: "current", 3: "power"}
PHASE_IDS = {1: "L1", 2: "L2", 3: "L3", 5: "L12", 6: "L23", 7: "L31"}
