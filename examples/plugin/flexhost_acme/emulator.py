import re

from flexhost.hil.emulators.line_amplifier import LineAmplifier, number, wire


class DacEmulator(LineAmplifier):
    ending = re.compile(rb"(\n)")

    def execute(self, line, ending):
        volts = [number(word) for word in line.split()[1:]]
        if line.startswith("V ") and len(volts) == len(self.channels) and None not in volts:
            for channel, value in zip(self.channels.values(), volts, strict=True):
                channel.target = value
        return f"{' '.join(f'{channel.target:.3f}' for channel in self.channels.values())}\n".encode()


def emulate(settings, stages, rng, ideal):
    return wire(settings, stages, lambda channels: DacEmulator(channels, settings.baud))
