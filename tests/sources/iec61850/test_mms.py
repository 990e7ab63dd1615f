"""The MMS source against libiec61850, an independent stack."""

import asyncio
import json
import signal
import subprocess
import sys
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from open61850 import mms

from harmd.commands.check.remarks import render
from harmd.commands.check.site import check_site
from harmd.config import load_settings
from harmd.config.meters import MmsMeter
from harmd.core.errors import InputError
from harmd.core.frames import Detail, Flag
from harmd.sources.build import build_sources
from harmd.sources.correction import correct, meter_hookups
from harmd.sources.iec61850 import mms_reader
from harmd.sources.iec61850.library import MmsLink
from harmd.sources.iec61850.mms_reader import NodeReader
from harmd.sources.iec61850.mms_source import MmsSource, probe
from harmd.sources.modbus.link import PollError
from tests.servers import HOST, free_port
from tests.sources.support import START, readings, running, until

ORDERS = np.arange(1, 14)
PHASE_ARRAYS = ("phsAHar", "phsBHar", "phsCHar")


def spectra(seed=0, orders=ORDERS):
    """V and I, [phase, order]."""
    frames = readings(orders=orders, seed=seed)
    voltage, current = frames.voltage[0], frames.current[0] / 10
    current[:, 0] = voltage[:, 0] / 30 * np.exp(-0.4j)
    return voltage, current


V, I = spectra()  # noqa: E741


def vector(value, angles=True):
    angle = {"ang": {"f": float(np.angle(value, deg=True))}} if angles else {}
    return {"mag": {"f": float(abs(value))}, **angle}


def wye(phasors, at=START, angles=True, arrays=PHASE_ARRAYS, **settings):
    """An Edition 2 object, with DC at index 0."""
    elements = ([{"cVal": vector(x, angles), "q": 0, "t": str(at)} for x in (0, *row)] for row in phasors)
    return dict(zip(arrays, elements, strict=False)) | {"frequency": 50.0} | settings


def mhai(voltage=V, current=I, **options):
    return {"HPhV": wye(voltage, **options), "HA": wye(current, **options)}


def mmxu(voltage=V, current=I):
    totals = (np.linalg.norm(part, axis=1) for part in (voltage, current))
    return {
        name: {f"phs{phase}": {"cVal": vector(x, False), "q": 0} for phase, x in zip("ABC", rms, strict=True)}
        for name, rms in zip(("PhV", "A"), totals, strict=True)
    }


def elements(harmonics):
    return [element for name in PHASE_ARRAYS for element in harmonics[name]]


class Device:
    def __init__(self):
        self.port, self.process, self.links = free_port(), None, []

    def show(self, **nodes):
        if self.process is None:
            command = [sys.executable, Path(__file__).with_name("libiec61850_device.py"), str(self.port)]
            self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        print(json.dumps(nodes), file=self.process.stdin, flush=True)
        assert self.process.stdout.readline() == "serving\n"

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.communicate()
        self.process = None

    def meter(self, **keys):
        return MmsMeter(**{"name": "m", "host": HOST, "port": self.port, "interval_s": 0.02} | keys)

    def reading(self, **keys):
        """A function that polls once."""
        self.links.append(MmsLink(HOST, self.port, 30))
        return partial(NodeReader(self.meter(**keys)).read, self.links[-1])

    def read(self, **keys):
        with closing(MmsLink(HOST, self.port, 30)) as link:
            return NodeReader(self.meter(**keys)).read(link)

    def settings(self, folder, keys=""):
        (folder / "site.toml").write_text(
            '[[bus]]\nname = "b"\nnominal_kv = 11\n'
            '[[bus.party]]\nname = "p"\nmeter = "m"\nrole = "customer"\n'
            f'[[meter]]\nname = "m"\nsource = "iec61850"\nhost = "{HOST}"\nport = {self.port}\n'
            f"interval_s = 0.05\n{keys}\n[web]\nport = {free_port()}\n"
        )
        return load_settings(folder / "site.toml")


@pytest.fixture
def device():
    device = Device()
    yield device
    for link in device.links:
        link.close()
    device.kill()


@pytest.fixture
def small_pdu(monkeypatch):
    """libiec61850 keeps to the size that its client proposes, and has no setting of its own."""
    connect = mms.MmsClient.connect
    return lambda size: monkeypatch.setattr(
        mms.MmsClient, "connect", partial(connect, association=mms.AssociationParameters(max_pdu_size=size))
    )


def assert_gives(frames, detail, voltage=V, current=I, rtol=1e-5):
    assert frames.detail is detail
    size = (lambda x: x) if detail is Detail.PHASORS else np.abs
    np.testing.assert_allclose(frames.voltage[0], size(voltage), rtol)
    np.testing.assert_allclose(frames.current[0], size(current), rtol)
    if detail is Detail.POWERS:
        np.testing.assert_allclose(frames.power[0], voltage * current.conj(), rtol)


# What the values mean


def test_phasors_come_in_one_request_and_each_refresh_once(device, monkeypatch):
    device.show(MHAI1=mhai(angRef=0))
    read = device.reading()
    first = read()
    assert_gives(first, Detail.PHASORS)
    assert (first.time, first.flags, first.orders.tolist()) == (START, 0, ORDERS.tolist())
    requests, request = [], mms.MmsClient.request
    monkeypatch.setattr(mms.MmsClient, "request", lambda *args: requests.append(args) or request(*args))
    assert read() is None
    device.show(MHAI1=mhai(*spectra(1), at=START + 3, angRef=0))
    assert_gives(read(), Detail.PHASORS, *spectra(1))
    assert len(requests) == 2


@pytest.mark.parametrize(
    ("references", "detail"),
    [((11, 11), Detail.PHASORS), ((3, 3), Detail.PHASORS), ((0, 3), Detail.MAGNITUDES), ((), Detail.POWERS)],
)
def test_angref_decides_how_far_the_angles_are_believed(device, references, detail):
    turn = np.exp(0.4j * ORDERS)
    node = mhai(V * turn, I * turn)
    for harmonics, reference in zip(node.values(), references, strict=False):
        harmonics["angRef"] = reference
    device.show(MHAI1=node)
    assert_gives(device.read(), detail)


@pytest.mark.parametrize("keys", ['angle_reference = "common"', ""])
def test_the_meters_angle_convention_is_applied_once(device, tmp_path, keys):
    turn = np.exp(0.4j * ORDERS) * (-1j) ** (ORDERS - 1)
    device.show(MHAI1=mhai((V * turn).conj(), (I * turn).conj(), **({} if keys else {"angRef": 11})))
    settings = device.settings(tmp_path, f'{keys}\nangle_convention = "sine"\nangle_positive = "lagging"')
    frames = device.read(**settings.meters[0].angle_keys())
    assert_gives(correct(frames, meter_hookups(settings, live=True)["m"]), Detail.PHASORS)


def test_angles_and_powers_that_are_left_at_zero_are_not_used(device):
    device.show(MHAI1=mhai(abs(V), abs(I), angRef=0) | {"HW": wye(0 * V), "HVAr": wye(0 * V)})
    frames = device.read()
    assert_gives(frames, Detail.MAGNITUDES)
    assert frames.power is None


def test_p_and_q_keep_their_signs_and_units(device):
    node, power = mhai(angles=False), V * I.conj()
    for name, part in (("HW", power.real), ("HVAr", power.imag)):
        node[name] = wye(part, angles=False, units={"SIUnit": 38, "multiplier": 3})
        for element, value in zip(elements(node[name]), np.pad(part, ((0, 0), (1, 0))).flat, strict=True):
            element["cVal"]["mag"]["f"] = value / 1000
    device.show(MHAI1=node)
    assert_gives(device.read(), Detail.POWERS)


def test_integers_are_scaled_by_each_elements_own_settings(device):
    node = mhai(angRef=0)
    for element in elements(node["HPhV"]):
        size, angle = (element["cVal"][part]["f"] for part in ("mag", "ang"))
        element["cVal"] = {"mag": {"i": round((size / 1000 - 2) / 1e-6)}, "ang": {"i": round(angle * 1000)}}
        element["units"] = {"SIUnit": 29, "multiplier": 3}
        element["magSVC"] = {"scaleFactor": 1e-6, "offset": 2.0}
        element["angSVC"] = {"scaleFactor": 0.001, "offset": 0.0}
    device.show(MHAI1=node)
    assert_gives(device.read(), Detail.PHASORS, rtol=1e-3)


def ratios(phasors, whole, of_rms, first):
    base = np.linalg.norm(phasors, axis=1) if of_rms else abs(phasors[:, 0])
    values = whole * abs(phasors) / base[:, None]
    values[:, 0] = {"ratio": values[:, 0], "zero": 0, "absolute": abs(phasors[:, 0])}[first]
    return values


@pytest.mark.parametrize(
    ("whole", "reference", "first", "holds"),
    [
        (1, None, "ratio", None),
        (100, 0, "ratio", None),
        (100, 1, "ratio", None),
        (100, None, "zero", "percent"),
        (100, 1, "zero", "percent"),
        (1, 0, "absolute", "per-unit"),
        (100, 1, "absolute", "percent"),
    ],
)
def test_ratios_become_volts_and_amperes(device, whole, reference, first, holds):
    parts = (ratios(part, whole, reference == 1, first) for part in (V, I))
    stated = {} if reference is None else {"hvRef": reference}
    device.show(MHAI1=mhai(*parts, angles=False, **stated), MMXU1=mmxu())
    assert_gives(device.read(holds=holds), Detail.MAGNITUDES)
    if holds:
        with pytest.raises(PollError, match='set holds = "percent" or "per-unit"'):
            device.read()


def test_of_two_rms_nodes_the_user_chooses(device):
    node = mhai(*(ratios(part, 100, False, "ratio") for part in (V, I)))
    device.show(MHAI1=node, MMXU1=mmxu(2 * V), MMXU2=mmxu())
    with pytest.raises(PollError, match=r"Set rms_node .* PQLD0/MMXU1, PQLD0/MMXU2"):
        device.read()
    assert_gives(device.read(rms_node="PQLD0/MMXU2"), Detail.MAGNITUDES)


def test_an_array_of_bins_is_read_at_the_orders(device):
    bins = np.full((2, 3, 50), 0.01, complex)
    bins[..., 9::10] = V[:, :5], I[:, :5]
    device.show(MHAI1=mhai(*bins, numCyc=10, angRef=0))
    assert_gives(device.read(), Detail.PHASORS, V[:, :5], I[:, :5])


def test_only_the_elements_in_use_and_the_orders_asked_for_are_given(device):
    device.show(MHAI1=mhai(numHar=8, numCyc=10, angRef=0))
    assert device.read().orders.tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert_gives(device.read(orders=(5, 7)), Detail.PHASORS, V[:, [0, 4, 6]], I[:, [0, 4, 6]])
    with pytest.raises(PollError, match="has no order 11"):
        device.read(orders=(11,))


def test_edition_1_has_one_quality_and_time_for_the_object(device):
    """On one phase, as libiec61850 serves zeros for all but an object's first array of this kind."""

    def node(quality):
        return {
            name: {"phsAHar": [vector(x) for x in (0, *part[0])], "q": quality, "t": str(START)}
            | {"angRef": 0, "units": {"SIUnit": 1, "multiplier": 3}}
            for name, part in (("HPhV", V / 1000), ("HA", I / 1000))
        }

    device.show(MHAI1=node(0))
    assert_gives(frames := device.read(), Detail.PHASORS, V[:1], I[:1])
    assert frames.time == START
    device.show(MHAI1=node(1 << 11))
    with pytest.raises(PollError, match=r"every value of PQLD0/MHAI1.HPhV is test"):
        device.read()


def test_mhan_gives_one_phase(device):
    options = {"arrays": ["har"], "angRef": 0}
    device.show(MHAN1={"HaVol": wye(V, **options), "HaAmp": wye(I, **options)})
    assert_gives(device.read(), Detail.PHASORS, V[:1], I[:1])


def test_line_voltages_are_read_only_if_the_meter_says_so(device):
    lines = V - np.roll(V, -1, axis=0)
    device.show(
        MHAI1={
            "HPPV": wye(lines, arrays=("phsABHar", "phsBCHar", "phsCAHar"), angRef=0),
            "HA": wye(I, angRef=0),
        }
    )
    with pytest.raises(PollError, match="set line_to_line = true"):
        device.read()
    frames = correct(device.read(line_to_line=True), device.meter(line_to_line=True))
    assert_gives(frames, Detail.PHASORS, V - V.mean(axis=0), I, rtol=1e-4)


def test_a_value_of_bad_quality_is_a_gap(device):
    node, expected = mhai(angRef=0), I.copy()
    for order, quality in enumerate((1, 2, 3, 1 << 10, 1 << 11, 1 << 12), 3):
        node["HA"]["phsBHar"][order]["q"], expected[1, order - 1] = quality, np.nan
    node["HA"]["phsCHar"][5]["cVal"]["mag"]["f"], expected[2, 4] = 3.4e38, np.nan
    device.show(MHAI1=node)
    assert_gives(device.read(), Detail.PHASORS, V, expected)


# Time


@pytest.mark.parametrize("stamp", [f"{START} unsynchronised", "0"])
def test_a_clock_that_cannot_be_trusted_gives_way_to_the_hosts(device, stamp):
    device.show(MHAI1=mhai(at=stamp))
    before = time.time()
    assert before <= device.read().time[0] <= time.time()
    if stamp == "0":
        with pytest.raises(PollError, match="time stamps are unset"):
            device.read(clock="meter")
    else:
        assert device.read(clock_offset_s=5).time == START


def test_the_value_without_a_dead_band_is_taken_and_dated_by_the_host(device):
    node = mhai(angRef=0)
    for element in elements(node["HPhV"]) + elements(node["HA"]):
        element["instCVal"], element["cVal"] = element["cVal"], vector(7)
    device.show(MHAI1=node)
    before = time.time()
    assert_gives(frames := device.read(), Detail.PHASORS)
    assert frames.time >= before


def test_a_voltage_and_a_current_of_different_times_are_torn(device):
    device.show(MHAI1={"HPhV": wye(V), "HA": wye(I, at=START + 0.2)})
    assert device.read().flags == Flag.TORN
    device.show(MHAI1={"HPhV": wye(V), "HA": wye(0 * I, at=START - 99)})
    assert device.read().flags == 0  # an open breaker's zeros keep the time of their last change


def test_stuck_stamps_and_frozen_values_are_refused(device, monkeypatch):
    device.show(MHAI1=mhai())
    read = device.reading()
    read()
    device.show(MHAI1=mhai(*spectra(1)))
    with pytest.raises(PollError, match="time stamps do not"):
        read()
    monkeypatch.setattr(mms_reader, "FROZEN_S", 0)
    assert read() is None  # a device may refresh only every ten minutes
    device.show(MHAI1=mhai(*spectra(1), at=START + 3))
    with pytest.raises(PollError, match="no voltage or current has changed"):
        read()


# Finding the node


async def test_a_probe_lists_the_nodes_and_passes_over_statistics(device):
    maxima = mhai(2 * V) | {"ClcMth": {"setVal": 6}}
    device.show(MHAI1={"ThdA": {"mag": {"f": 3.0}}}, MaxMHAI2=maxima, HarMHAI3=mhai(angRef=0))
    offer = await probe(device.meter())
    assert {node.reference: node.lack[:17] for node in offer.nodes} == {
        "PQLD0/HarMHAI3": "",
        "PQLD0/MHAI1": "has no harmonic a",
        "PQLD0/MaxMHAI2": "holds a statistic",
    }
    assert (offer.node, offer.nominal_hz, offer.fault) == ("PQLD0/HarMHAI3", 50, "")
    assert_gives(offer.reading, Detail.PHASORS)


async def test_a_wrong_or_missing_node_lists_the_right_ones(device):
    device.show(MHAI1=mhai(), MHAI2=mhai())
    assert 'Set node to one of "PQLD0/MHAI1", "PQLD0/MHAI2"' in (await probe(device.meter())).fault
    with pytest.raises(PollError, match=r'has no node "LD0/MHAI1". Set node to one of "PQLD0/MHAI1"'):
        device.read(node="LD0/MHAI1")


async def test_a_probe_of_something_else_says_that_it_is_not_mms():
    def answer(_, writer):
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(answer, HOST, 0) as server:
        with pytest.raises(PollError, match="no MMS connection"):
            await probe(MmsMeter(name="m", host=HOST, port=server.sockets[0].getsockname()[1]))


SCL = """<SCL xmlns="http://www.iec.ch/61850/2003/SCL">
<Communication><SubNetwork><ConnectedAP iedName="PQ"><Address><P type="IP">127.0.0.1</P></Address>
</ConnectedAP></SubNetwork></Communication>
<IED name="Other"><LDevice inst="LD0"><LN lnClass="MHAI" inst="1" lnType="H"/></LDevice></IED>
<IED name="PQ"><AccessPoint><Server><LDevice inst="LD0"><LN lnClass="MHAI" inst="2" lnType="H"/>
<LN lnClass="MHAI" inst="1" lnType="H"><DOI name="ClcMth"><DAI name="setVal"><Val>MAX</Val></DAI></DOI></LN>
</LDevice></Server></AccessPoint></IED>
<DataTypeTemplates><LNodeType id="H"><DO name="HPhV" type="W"/><DO name="HA" type="W"/></LNodeType>
<DOType id="W"><SDO name="phsAHar" type="C" count="maxPts"/></DOType>
<DOType id="C"><DA name="q" bType="Quality" fc="MX"/></DOType></DataTypeTemplates></SCL>"""


@pytest.mark.parametrize("name", ["PQ", "TEMPLATE"])
def test_an_scl_file_names_the_node_of_the_device_at_that_address(device, tmp_path, name):
    (tmp_path / "a.scd").write_text(SCL.replace("PQ", name))
    device.show(MHAI1=mhai(2 * V, angRef=0), MHAI2=mhai(angRef=0))
    assert_gives(device.read(scl=tmp_path / "a.scd"), Detail.PHASORS)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SCL.replace(' count="maxPts"', ""), "PQLD0/MHAI2 has no harmonic arrays"),
        (SCL.replace('<DO name="HPhV" type="W"/>', ""), "has harmonic arrays only in HA"),
        (SCL.replace("MHAI", "MMXU"), "it has no MHAI or MHAN node"),
        ('<!DOCTYPE SCL [<!ENTITY a "b">]>' + SCL, "it has a DOCTYPE"),
        (SCL[:-3], "cannot be read as XML"),
        ("<html/>", "XML, but not SCL"),
    ],
    ids=lambda text: text[-20:],
)
def test_an_scl_file_that_will_not_do_stops_the_start(device, tmp_path, text, words):
    (tmp_path / "a.scd").write_text(text)
    with pytest.raises(InputError, match=f'meter "m": .*a.scd.*{words}'):
        build_sources(device.settings(tmp_path, 'scl = "a.scd"'))


def test_without_the_extra_the_message_says_how_to_install_it(device, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "open61850", None)
    with pytest.raises(InputError, match=r"pip install '.\[iec61850\]'"):
        build_sources(device.settings(tmp_path))


# The connection


def test_with_a_small_pdu_the_arrays_come_one_by_one_and_of_one_refresh(device, small_pdu, monkeypatch):
    orders = np.arange(1, 51)
    device.show(MHAI1=mhai(*spectra(0, orders), angRef=0))
    small_pdu(4000)
    read, refreshes = MmsLink.read, [mhai(*spectra(1, orders), angRef=0)]  # its stamps do not give it away

    def interrupted(link, names):
        if names == ["PQLD0/MHAI1$MX$HA$phsAHar"] and refreshes:
            device.show(MHAI1=refreshes.pop())
        return read(link, names)

    monkeypatch.setattr(MmsLink, "read", interrupted)
    assert_gives(frames := device.read(), Detail.PHASORS, *spectra(1, orders))
    assert frames.flags == 0
    small_pdu(1000)
    with pytest.raises(PollError, match="raise the device's largest MMS PDU"):
        device.read()


@pytest.mark.slow
async def test_a_hung_device_and_a_restart_with_another_model_are_reported_and_outlasted(device):
    device.show(MHAI1=mhai(angRef=0))
    source = MmsSource([NodeReader(device.meter(timeout_s=1))])
    async with running(source) as inlet:
        await until(lambda: inlet.batches)
        device.process.send_signal(signal.SIGSTOP)
        await until(lambda: "did not answer in 1 s" in inlet.faults[source.name])
        device.process.send_signal(signal.SIGCONT)
        await until(lambda: not inlet.faults[source.name])
        device.kill()
        await until(lambda: "no MMS connection" in inlet.faults[source.name])
        device.show(MHAI7=mhai(V / 1000, I / 1000, at=START + 9, angRef=0, units={"multiplier": 3}))
        await until(lambda: len(inlet.batches) == 2)
        assert not inlet.faults[source.name]
    assert inlet.times("m") == [START, START + 9]
    assert_gives(inlet.batches[1], Detail.PHASORS)
    assert {"timeout", "unreachable"} <= {reason for _, reason, _ in inlet.refused}


async def test_a_reload_keeps_the_connection_and_clears_a_removed_meters_fault(device, monkeypatch):
    def source(*nodes, **keys):
        return MmsSource(
            [NodeReader(device.meter(name=node, node=f"PQLD0/{node}", **keys)) for node in nodes]
        )

    connections, connect = [], mms.MmsClient.connect
    monkeypatch.setattr(mms.MmsClient, "connect", lambda *a, **k: connections.append(a) or connect(*a, **k))
    device.show(MHAI1=mhai(), MHAI2=mhai())
    first = source("MHAI1", "MHAI9")
    async with running(first) as inlet:
        await until(lambda: inlet.batches and inlet.faults[first.name])
        assert first.adapt_to(source("MHAI1", "MHAI2"))
        await until(lambda: inlet.times("MHAI2"))
        assert (inlet.times("MHAI1"), inlet.faults[first.name], len(connections)) == ([START], "", 1)
        assert first.adapt_to(source("MHAI1", "MHAI2", orders=(5,)))
        await asyncio.sleep(0.2)  # time to give the last reading again, which it must not
        device.show(MHAI1=mhai(*spectra(1), at=START + 3), MHAI2=mhai())
        await until(lambda: START + 3 in inlet.times("MHAI1"))
        assert (inlet.times("MHAI1"), inlet.batches[-1].orders.tolist()) == ([START, START + 3], [1, 5])
        assert {meter for meter, _, _ in inlet.refused} == {"MHAI9"}


@pytest.mark.slow
async def test_check_says_what_the_device_gives_or_lacks(device, tmp_path):
    device.show(MHAI1=mhai(at=time.time(), angRef=0), MHAI2={"ThdA": {"mag": {"f": 3.0}}})
    for node, words in (
        ("MHAI1", "gives magnitudes and angles: orders 1 to 13"),
        ("MHAI2", "no harmonic arrays"),
    ):
        report = await check_site(device.settings(tmp_path, f'node = "PQLD0/{node}"'), 1.5)
        assert words in " ".join(render(report).split())
