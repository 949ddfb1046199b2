"""Keithley source meters on the wire, each output with a heater of 1 kilohm on it.

They start as a careless user may have left them: off, in the other mode, with old set points.
"""

import math
import re

from sim_backend.emulators.scpi import ScpiEmulator, is_on
from sim_backend.emulators.server import Emulator

OHM = 1000.0
OTHER = {"VOLT": "CURR", "CURR": "VOLT"}
RANGES = {"VOLT": [0.21, 2.1, 21, 210], "CURR": [1.05 * 10.0**power for power in range(-6, 1)]}
RESET_LIMITS = {"VOLT": 21.0, "CURR": 105e-6}


class Output:
    """A bipolar output, in V and A. A range of None is automatic.

    `volts` has each voltage that the heater got, and `limits_while_on` each limit that held then.
    """

    def __init__(self, mode):
        self.mode, self.is_on = mode, False
        self.levels = {"VOLT": 20.0, "CURR": 0.02}
        self.limits = {"VOLT": 21.0, "CURR": 1.0}
        self.source_ranges, self.sense_ranges = dict.fromkeys(OTHER), dict.fromkeys(OTHER)
        self.lowest_limit = 0.0
        self.volts, self.limits_while_on = [0.0], set()

    def leave_on(self, volts):
        self.mode, self.is_on, self.levels["VOLT"] = "VOLT", True, volts
        self.volts = [volts]

    def measure(self, quantity):
        limited = OTHER[self.mode]
        most = min(self.limits[limited], self.sense_ranges[limited] or math.inf)
        level = self.levels[self.mode] * self.is_on
        volts, most_v = (level, most * OHM) if self.mode == "VOLT" else (level * OHM, most)
        volts = max(-most_v, min(volts, most_v))
        return volts if quantity == "VOLT" else volts / OHM

    def set_level(self, quantity, value):
        if abs(value) > (self.source_ranges[quantity] or RANGES[quantity][-1]):
            raise ValueError(value)
        self.levels[quantity] = value

    def set_limit(self, quantity, value):
        if value < self.lowest_limit:
            raise ValueError(value)
        self.limits[quantity] = value

    def record(self):
        if (volts := self.measure("VOLT")) != self.volts[-1]:
            self.volts.append(volts)
        if self.is_on:
            self.limits_while_on.add(self.limits[OTHER[self.mode]])


class _ScpiSourceMeter(ScpiEmulator):
    limit_headers: dict

    def __init__(self, mode="CURR"):
        super().__init__(None)
        self.output = Output(mode)
        self.outputs = [self.output]
        self.nplc = 1.0
        self._errors.append('-113,"Undefined header"')

    def _own(self, command):
        header, _, value = command.partition(" ")
        header = header.removesuffix(":LEV")
        reply = self._query(header[:-1]) if header.endswith("?") else self._set(header, value)
        self.output.record()
        return reply

    def _ranges(self, subsystem):
        return self.output.source_ranges if subsystem == "SOUR" else self.output.sense_ranges

    def _query(self, header):
        output = self.output
        if found := re.fullmatch(r"(SOUR|SENS):(VOLT|CURR):RANG(:AUTO)?", header):
            fixed = self._ranges(found[1])[found[2]]
            return str(int(fixed is None)) if found[3] else f"{fixed or RANGES[found[2]][0]:E}"
        if header in self.limit_headers:
            return f"{output.limits[self.limit_headers[header]]:E}"
        return {
            "OUTP": str(int(output.is_on)),
            "SOUR:FUNC": output.mode,
            "SOUR:VOLT": f"{output.levels['VOLT']:E}",
            "SOUR:CURR": f"{output.levels['CURR']:E}",
            "SENS:CURR:NPLC": f"{self.nplc:.2f}",
        }.get(header)

    def _set(self, header, value):
        if found := re.fullmatch(r"(SOUR|SENS):(VOLT|CURR):RANG", header):
            large_enough = [each for each in RANGES[found[2]] if each >= float(value)]
            self._ranges(found[1])[found[2]] = large_enough[0]
        elif header in self.limit_headers:
            self.output.set_limit(self.limit_headers[header], float(value))
        elif header in ("SOUR:VOLT", "SOUR:CURR"):
            self.output.set_level(header[-4:], float(value))
        elif header == "SOUR:FUNC":
            self.output.mode = value
        elif header == "OUTP":
            self.output.is_on = is_on(value)
        elif header == "SENS:CURR:NPLC":
            self.nplc = float(value)
        else:
            return None
        return ""


class Keithley2400(_ScpiSourceMeter):
    """:MEASure? resets the compliance and switches the output on. :READ? needs it to be on."""

    identity = "KEITHLEY INSTRUMENTS INC.,MODEL 2400,EMULATED,C30"
    limit_headers = {"SENS:VOLT:PROT": "VOLT", "SENS:CURR:PROT": "CURR"}  # noqa: RUF012

    def __init__(self, mode="CURR"):
        super().__init__(mode)
        self.functions, self.is_concurrent = {"CURR"}, False

    def _query(self, header):
        if header in ("MEAS:VOLT", "MEAS:CURR"):
            quantity = header[-4:]
            self.functions = {quantity}
            self.output.limits[quantity] = RESET_LIMITS[quantity]
            self.output.is_on = True
        elif header != "READ":
            return super()._query(header)
        if not self.output.is_on:
            self._errors.append('+803,"Not permitted with OUTPUT off"')
            return ""
        return f"{self._element('VOLT'):E},{self._element('CURR'):E},+9.91E+37,+1.0E+00,+2.1E+04"

    def _element(self, quantity):
        if quantity in self.functions:
            return self.output.measure(quantity)
        return self.output.levels[quantity] if quantity == self.output.mode else 9.91e37

    def _set(self, header, value):
        if header == "SENS:FUNC:CONC":
            self.is_concurrent = is_on(value)
        elif header == "SENS:FUNC":
            named = set(re.findall("VOLT|CURR", value))
            if len(named) > 1 and not self.is_concurrent:
                raise ValueError(value)
            self.functions = named | self.functions if self.is_concurrent else named
        elif header != "FORM:ELEM":
            return super()._set(header, value)
        return ""


class Keithley2450(_ScpiSourceMeter):
    """It measures one function at a time."""

    identity = "KEITHLEY INSTRUMENTS,MODEL 2450,EMULATED,1.7.12b"
    limit_headers = {"SOUR:CURR:VLIM": "VOLT", "SOUR:VOLT:ILIM": "CURR"}  # noqa: RUF012
    function, language = "VOLT", "SCPI"

    def _query(self, header):
        if header in ("MEAS:VOLT", "MEAS:CURR"):
            self.function = header[-4:]
        if header in ("READ", "MEAS", "MEAS:VOLT", "MEAS:CURR"):
            return f"{self.output.measure(self.function):E}"
        own = {"*LANG": self.language, "SENS:FUNC": f'"{self.function}:DC"'}
        return own.get(header) or super()._query(header)

    def _set(self, header, value):
        if header != "SENS:FUNC":
            return super()._set(header, value)
        self.function = value.strip("\"'")[:4]
        return ""


class Keithley2602(Emulator):
    """Two outputs that take statements in TSP."""

    def __init__(self, mode="CURR"):
        self.outputs = [Output(mode), Output(mode)]
        self.output = self.outputs[0]
        self._errors = ["-2.85000e+02\tTSP Syntax error\t2.00000e+01\t1.00000e+00"]

    def answer(self, command):
        text = command.decode()
        if text == "*IDN?":
            yield b"Keithley Instruments Inc., Model 2602B, EMULATED, 3.0.0\n"
        elif text == "*STB?":
            yield f"{4 * bool(self._errors)}\n".encode()
        elif found := re.fullmatch(r"print\((.*)\)", text):
            yield ("\t".join(map(self._evaluate, found[1].split(", "))) + "\n").encode()
        else:
            self._assign(*re.fullmatch(r"smu([ab])\.source\.(\w+)=(.*)", text).groups())

    def _evaluate(self, expression):
        if expression == "localnode.model":
            return "2602B"
        if expression == "errorqueue.next()":
            return self._errors.pop(0)
        if expression.startswith("status."):
            return "0.00000e+00"
        output = self.outputs["ab".index(expression[3])]
        values = {"source.func": output.mode == "VOLT", "source.output": output.is_on}
        for letter, quantity in (("v", "VOLT"), ("i", "CURR")):
            values[f"measure.{letter}()"] = output.measure(quantity)
            values[f"source.limit{letter}"] = output.limits[quantity]
            for part, fixed in (("source", output.source_ranges), ("measure", output.sense_ranges)):
                values[f"{part}.autorange{letter}"] = fixed[quantity] is None
                values[f"{part}.range{letter}"] = fixed[quantity] or RANGES[quantity][0]
        return f"{values[expression[5:]]:.5e}"

    def _assign(self, channel, name, value):
        output, number = self.outputs["ab".index(channel)], float(value)
        quantity = "VOLT" if name.endswith("v") else "CURR"
        try:
            if name == "func":
                output.mode = "VOLT" if number else "CURR"
            elif name == "output":
                output.is_on = bool(number)
            elif name.startswith("level"):
                output.set_level(quantity, number)
            else:
                output.set_limit(quantity, number)
        except ValueError:
            self._errors.append("1.10200e+03\tParameter out of range\t2.00000e+01\t1.00000e+00")
        output.record()
