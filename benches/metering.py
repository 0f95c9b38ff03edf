"""What reading replies for their tokens costs: CPU for a stream, and memory for long and for many replies."""

import asyncio
import json
import os
import resource
import statistics

from rig import LOAD_CORE, Rig, Server, Verdicts, free_port, judge_each

EVENTS, TURNS, STREAMS_IN_A_TURN, AT_ONCE = 1000, 15, 10, 2000
CHOICE = {"index": 0, "delta": {"content": " word"}, "logprobs": None, "finish_reason": None}
CHUNK = {"id": "chatcmpl-" + "x" * 29, "object": "chat.completion.chunk", "created": 1_800_000_000, "model": "gpt-4o"}
EVENT = f"data: {json.dumps({**CHUNK, 'choices': [CHOICE], 'usage': None}, separators=(',', ':'))}\n\n".encode()
MIB = 1 << 20


class Stream:
    """Both ends of one exchange, so that the backend can send each piece once the client has the one before."""

    def __init__(self, client: asyncio.StreamReader, backend: asyncio.StreamWriter, caller: asyncio.StreamWriter):
        self.client, self.backend, self.caller = client, backend, caller

    async def pass_on(self, piece: bytes) -> None:
        self.backend.write(piece)
        await self.client.readexactly(len(piece))

    def close(self) -> None:
        self.backend.close()
        self.caller.close()


class Trial:
    def __init__(self, bench: Rig) -> None:
        self.port, self.accepted = free_port(), asyncio.Queue[tuple[asyncio.StreamReader, asyncio.StreamWriter]]()
        settings = f'upstream = "http://127.0.0.1:{self.port}"\nworkers = 1\n[[policy]]\nlimit = "1000000000/min"\n'
        self.plain, self.metered = (bench.gateway(bench.configure(settings + cost)) for cost in ("", 'cost = "tokens"'))

    async def open(self, gateway: Server, length: int) -> Stream:
        client, caller = await asyncio.open_connection("127.0.0.1", gateway.port)
        caller.write(b"POST / HTTP/1.1\r\nHost: bench\r\nContent-Length: 2\r\n\r\n{}")
        asked, backend = await self.accepted.get()
        await asked.readuntil(b"{}")
        backend.write(f"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n".encode())
        assert (await client.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200")
        return Stream(client, backend, caller)

    async def cpu_for_streams(self, gateway: Server) -> float:
        before = gateway.exact_cpu_seconds()
        for _ in range(STREAMS_IN_A_TURN):
            stream = await self.open(gateway, EVENTS * len(EVENT))
            for _ in range(EVENTS):
                await stream.pass_on(EVENT)
            stream.close()
        return (gateway.exact_cpu_seconds() - before) / STREAMS_IN_A_TURN

    async def growth_for_a_long_reply(self) -> float:
        before, stream = self.metered.resident_bytes(), await self.open(self.metered, 1024 * MIB + 1000)
        await stream.pass_on(b'{"text":"')
        for piece in [b"x" * MIB] * 512 + [b'","deep":'] + [b"[" * MIB] * 512:
            await stream.pass_on(piece)
        growth = self.metered.resident_bytes() - before
        stream.close()
        return growth / MIB

    async def for_each_of_many(self, gateway: Server) -> tuple[float, float]:
        """KiB for each open stream after its first event, and after 50."""
        before, sizes = gateway.resident_bytes(), []
        streams = [await self.open(gateway, 100 * len(EVENT)) for _ in range(AT_ONCE)]
        for events in 1, 49:
            for stream in streams * events:
                await stream.pass_on(EVENT)
            sizes.append((gateway.resident_bytes() - before) / AT_ONCE / 1024)
        for stream in streams:
            stream.close()
        return sizes[0], sizes[1]

    async def run(self, verdicts: Verdicts) -> None:
        await asyncio.start_server(lambda *ends: self.accepted.put_nowait(ends), "127.0.0.1", self.port)
        turns = [
            (await self.cpu_for_streams(self.plain), await self.cpu_for_streams(self.metered)) for _ in range(TURNS)
        ]
        plain, metered = (statistics.median(figures) for figures in zip(*turns, strict=True))
        print(f"  a stream of {EVENTS:,} events: {plain * 1000:.1f} ms of CPU unmetered, {metered * 1000:.1f} metered")
        verdicts.at_most("CPU metered / unmetered", metered / plain, 1.5)
        verdicts.at_most("growth for a reply of 1 GiB", await self.growth_for_a_long_reply(), 16, "MiB")
        (_, unmetered), (first, later) = [await self.for_each_of_many(one) for one in (self.plain, self.metered)]
        print(f"  each of {AT_ONCE:,} streams: {unmetered:.1f} KiB unmetered, {later:.1f} metered")
        verdicts.at_most("memory of open streams after 50 events / after one", later / first, 1.1)


def metering(bench: Rig, verdicts: Verdicts) -> None:
    asyncio.run(Trial(bench).run(verdicts))


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    os.sched_setaffinity(0, LOAD_CORE)
    judge_each(metering)
