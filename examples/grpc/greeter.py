"""A grpcio server and client over ringport. Either works with its twin in `src/main.rs`.

pip install 'ringport[grpc]' grpcio-tools
python examples/grpc/greeter.py serve localhost:50051 &
python examples/grpc/greeter.py greet localhost:50051 Ada
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import ringport.grpc

# The same code as protoc writes to greeter_pb2.py and greeter_pb2_grpc.py.
messages, services = grpc.protos_and_services("greeter.proto")


class Polite(services.GreeterServicer):
    def Greet(self, request, context):
        if not request.name:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "give a name")
        return messages.Greeting(text=f"Hello from Python, {request.name}")


match sys.argv[1:]:
    case ["serve", address]:
        server = ringport.grpc.server(ThreadPoolExecutor(8))  # was grpc.server
        services.add_GreeterServicer_to_server(Polite(), server)
        server.add_insecure_port(address)
        server.start()
        print("listening on", server.address, flush=True)
        server.wait_for_termination()
    case ["greet", address, name]:
        with ringport.grpc.insecure_channel(address) as channel:  # was grpc.insecure_channel
            print(services.GreeterStub(channel).Greet(messages.Person(name=name)).text)
    case _:
        sys.exit("give `serve ADDRESS` or `greet ADDRESS NAME`")
