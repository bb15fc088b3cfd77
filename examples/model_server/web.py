"""A web app in front of `model.py`. Either may start first, and the model may restart at any time.

gunicorn web:app --preload --workers 2 --worker-class uvicorn_worker.UvicornWorker
curl 'http://127.0.0.1:8000/score?text=a+great+day'
"""

import ringport
from fastapi import FastAPI, HTTPException, Response

app = FastAPI()

# Made once, before gunicorn forks. Each of its workers gets sessions of its own.
model = ringport.connect("model", balance=True)


@app.get("/score")
def score(text: str) -> Response:
    try:
        # A prediction changes nothing, so it may be repeated if a model process dies during it.
        reply = model.call("predict", text.encode(), timeout=10, idempotent=True)
    except (ringport.SessionError, ringport.TimedOutError) as error:
        raise HTTPException(503, "the model is not available") from error
    return Response(bytes(reply), media_type="application/json")
