//! A tonic server and client over ringport. Either works with its twin in `greeter.py`.
//!
//! ```sh
//! cargo run -p greeter -- serve localhost:50051 &
//! cargo run -p greeter -- greet localhost:50051 Ada
//! ```

use greeter_client::GreeterClient;
use greeter_server::{Greeter, GreeterServer};
use ringport::grpc::{Channel, Server}; // was tonic::transport::{Channel, Server}
use tonic::{Request, Response, Status};

tonic::include_proto!("greeter");

struct Polite;

#[tonic::async_trait]
impl Greeter for Polite {
    async fn greet(&self, request: Request<Person>) -> Result<Response<Greeting>, Status> {
        match request.into_inner().name.as_str() {
            "" => Err(Status::invalid_argument("give a name")),
            name => Ok(Response::new(Greeting { text: format!("Hello from Rust, {name}") })),
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [role, address] if role == "serve" => {
            let server = Server::builder().add_service(GreeterServer::new(Polite));
            let server = server.listen(address).await?;
            println!("listening on {}", server.address());
            tokio::signal::ctrl_c().await?;
            server.shutdown().await;
        }
        [role, address, name] if role == "greet" => {
            let mut client = GreeterClient::new(Channel::connect(address).await?);
            println!("{}", client.greet(Person { name: name.clone() }).await?.into_inner().text);
        }
        _ => return Err("give `serve ADDRESS` or `greet ADDRESS NAME`".into()),
    }
    Ok(())
}
