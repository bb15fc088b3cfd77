//! What only the RabbitMQ backend does. Two `serve` processes stand for two machines.

mod access;
mod distress;
mod node;
mod spanning;
mod upkeep;

use ringport::LinkKind;

use self::node::Node;
pub(crate) use self::node::is_installed;
use super::*;

/// Makes the test `name::rabbitmq` of each `fn name()`.
macro_rules! on_rabbitmq {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::groups::rabbitmq::rabbitmq_test!(super::$name());
        })+
    };
}

macro_rules! rabbitmq_test {
    ($body:expr) => {
        #[test]
        fn rabbitmq() {
            let path = concat!(module_path!(), "::rabbitmq");
            if $crate::groups::rabbitmq::is_installed(path) {
                $crate::support::supervise(path, |(), _| $body);
            }
        }
    };
}

use on_rabbitmq;
pub(super) use rabbitmq_test;

impl Backend {
    /// Two machines, which take turns at new clients.
    pub(super) fn rabbitmq() -> Self {
        let [first, second] = machines(&Node::shared(), &[]);
        first.with_peer(second)
    }
}

/// Keeps a test's names apart from those of the others on the node.
fn prefix() -> String {
    format!("test{}x", std::process::id())
}

fn machines(node: &Node, flags: &[&str]) -> [Backend; 2] {
    [(); 2].map(|()| machine(&node.url(), flags))
}

fn machine(url: &str, flags: &[&str]) -> Backend {
    let prefix = prefix();
    let flags = [&["--groups", url, "--groups-prefix", &prefix], flags].concat();
    Backend::start(LinkKind::SharedMemory, &flags)
}
