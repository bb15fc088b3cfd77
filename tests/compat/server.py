"""A server that runs on either release, at the address in its argument."""

import sys

import ringport


def shout(request):
    for record in request.upload:
        yield record.upper()


def refuse(request):
    raise ringport.InvalidError("no")


@ringport.channel_service
def chat(request, channel):
    for item in channel:
        (item.channel or channel).send(item.upper())


services = {"shout": shout, "refuse": refuse, "chat": chat}
with ringport.listen(sys.argv[1], services) as server:
    print("listening on", server.address, flush=True)
    server.wait()
