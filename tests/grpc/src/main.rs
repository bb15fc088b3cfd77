//! tonic's side of the Python tests: `grpc-interop serve ADDRESS` or `grpc-interop call ADDRESS`.

use ringport::grpc::Channel;
use ringport_grpc_interop::{cases, service};
use tokio::signal::unix::{SignalKind, signal};

#[tokio::main]
async fn main() {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [role, address] if role == "serve" => {
            let mut terminate = signal(SignalKind::terminate()).unwrap();
            let address = format!("{address},grpc://127.0.0.1:0");
            let server = service::listen(&address, |defaults| defaults).await;
            println!("listening on {}", server.address());
            terminate.recv().await;
        }
        [role, address] if role == "call" => {
            let channel = Channel::connect(address).await.unwrap();
            println!("{}", channel.link().map_or("grpc".into(), |link| link.to_string()));
            cases::run_all(&channel, |name| println!("{name}")).await;
        }
        _ => panic!("give `serve` or `call`, and an address"),
    }
}
