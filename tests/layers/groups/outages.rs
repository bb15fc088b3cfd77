//! What is asked of a broker that is away, or that does not answer.

use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use ringport::LinkKind;

use super::*;

on_both_links!(
    a_member_that_left_in_an_outage_is_not_put_back,
    a_member_that_another_client_takes_out_before_it_is_restored_stays_out,
    a_silent_broker_fails_those_who_wait_for_its_answer,
);

fn a_member_that_left_in_an_outage_is_not_put_back(link: LinkKind) {
    let mut backend = Backend::at(&lasting_address(link), Vec::new());
    let hasty = options().reconnect_timeout(Duration::ZERO).connect(&backend.address).unwrap();
    let queues = each_kind(&hasty);
    for group in ["left", "stays"] {
        queues.iter().for_each(|queue| hasty.group_add(group, queue).unwrap());
    }
    backend.signal(Signal::SIGKILL);
    backend.wait();
    queues.iter().for_each(|queue| assert!(hasty.group_discard("left", queue).is_err()));
    backend.restart();
    let other = backend.client();
    await_eq(|| members(&other, "stays"), 3);
    assert_eq!(members(&other, "left"), 0);
}

fn a_member_that_another_client_takes_out_before_it_is_restored_stays_out(link: LinkKind) {
    let mut backend = Backend::at(&lasting_address(link), Vec::new());
    let owner = spawn(backend.address.clone(), |address, parent| {
        let client = join(&address);
        let queues = each_kind(&client);
        for group in ["left", "stays"] {
            queues.iter().for_each(|queue| client.group_add(group, queue).unwrap());
        }
        parent.send(queues);
        parent.stay();
    });
    let queues: [String; 3] = owner.receive();
    owner.pause();
    backend.restart();
    let other = backend.client();
    queues.iter().for_each(|queue| other.group_discard("left", queue).unwrap());
    owner.signal(Signal::SIGCONT);
    await_eq(|| members(&other, "stays"), 3);
    assert_eq!(members(&other, "left"), 0);
    other.group_add("left", &queues[2]).unwrap();
    assert_eq!(members(&other, "left"), 1);
}

fn a_silent_broker_fails_those_who_wait_for_its_answer(link: LinkKind) {
    let backend = Backend::start(link, &[]);
    let client =
        options().silence_timeout(Duration::from_secs(2)).connect(&backend.address).unwrap();
    backend.signal(Signal::SIGSTOP);
    waitpid(Pid::from_raw(backend.pid() as i32), Some(WaitPidFlag::WUNTRACED)).unwrap();
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| client.receive(&["later"]));
        // Most of these wait for room on the link.
        let sends = [(); 6].map(|()| scope.spawn(|| client.send("jobs", vec![0; 4 << 20])));
        for send in sends {
            assert_fails(send.join().unwrap(), Code::ConnectionLost, "has not answered for 2s");
        }
        backend.signal(Signal::SIGCONT);
        backend.client().send("later", "back").unwrap();
        assert_eq!(text(&waiting.join().unwrap().unwrap()), "back");
    });
}
