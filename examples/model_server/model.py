"""A model server. Run it with: ringport-serve model model --workers 2

`kill -HUP` of that command replaces its processes, with this file as it is then.
"""

import json
import os

import ringport

# A real model is loaded here, before the worker takes any request.
WEIGHTS = {"good": 1.0, "great": 2.0, "bad": -1.0, "awful": -2.0}


def predict(request: ringport.Request) -> bytes:
    words = request.body.decode().lower().split()
    score = sum(WEIGHTS.get(word, 0.0) for word in words)
    return json.dumps({"score": score, "model_pid": os.getpid()}).encode()


services = {"predict": predict}
