"""A clock that moves only when it is read or told to."""

import time


class FakeClock:
    """Stands in for `time.perf_counter`. Each reading moves it on by `tick` seconds."""

    def __init__(self, monkeypatch, tick=0.0):
        self.reading, self.tick, self.looks = 0.0, tick, 0
        monkeypatch.setattr(time, "perf_counter", self)
        monkeypatch.setattr(time, "process_time", lambda: self.reading)

    def __call__(self):
        self.looks += 1
        self.reading += self.tick
        return self.reading
