"""A Faust app that adds to two streams, from an agent and from a page."""

import os

import faust

import gmstream

TOPIC = os.environ["TOPIC"]

app = faust.App(TOPIC, broker=f"kafka://{os.environ['BROKER']}", broker_commit_interval=0.2)
streams = {name: gmstream.attach(app, name, topic=f"{TOPIC}-{name}") for name in "ab"}


async def add(stream, id, padding=0, **options):
    await streams[stream].add({"key": "k", "id": id, "padding": "x" * padding}, **options)


@app.agent(app.topic(TOPIC))
async def feed(calls):
    async for call in calls:
        await add(**call)


@app.page("/add")
class Add(faust.web.View):
    async def post(self, request):
        try:
            await add(**await request.json())
        except gmstream.InputError as error:
            return self.json({"error": str(error)}, status=400)
        return self.json({})


app.main()
