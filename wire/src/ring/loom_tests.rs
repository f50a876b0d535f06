//! The ring under every interleaving, and every stale read, that loom can produce.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use loom::thread::{spawn, yield_now};

use super::{Ring, RingClient, ServerLink, Shape};
use crate::wait::Doorbell;
use crate::{ModelHost, Service, Span, Ticket};

const PAYLOAD: Span = Span::new(0, 1);

fn ring(slots: usize) -> Ring {
    Ring::create("loom", Shape { slots, request_bytes: 16, payload_bytes: 1 }).unwrap()
}

fn await_request(ring: &Ring, ticket: Ticket) -> u8 {
    while ring.submitted() <= ticket {
        yield_now();
    }
    ring.request(ticket, &mut Vec::new()).unwrap()
}

#[test]
fn messages_and_payloads_arrive_whole_through_a_slot_that_is_used_again() {
    for has_kill_points in [false, true] {
        loom::model(move || {
            let ring = ring(1);
            let mut client = RingClient::new(ring.clone());
            let server = spawn(move || {
                for (ticket, number) in [(Ticket(0), 10), (Ticket(1), 20)] {
                    assert_eq!(await_request(&ring, ticket), number);
                    assert_eq!(ring.read_payload(PAYLOAD), Ok(vec![number + 1]));
                    ring.write_payload(PAYLOAD, &(number + 2)).unwrap();
                    let (host, reply, buffer) = (ModelHost(|| ()), Ok(number + 3), &mut Vec::new());
                    match has_kill_points {
                        true => ring.complete_with_kill_points(&host, ticket, &reply, buffer),
                        false => ring.complete(ticket, &reply, buffer),
                    }
                }
            });
            for number in [10u8, 20] {
                client.ring().write_payload(PAYLOAD, &(number + 1)).unwrap();
                client.submit(&number, ()).unwrap();
                while !client.has_reply() {
                    yield_now();
                }
                let (ticket, ()) = client.take_oldest().unwrap();
                assert_eq!(client.reply(ticket), Ok(number + 3));
                assert_eq!(client.ring().read_payload(PAYLOAD), Ok(vec![number + 2]));
            }
            server.join().unwrap();
        });
    }
}

#[test]
fn answers_in_any_order_are_each_taken_once() {
    // In the last two, no later answer makes up for one that the client has missed.
    for order in [&[0, 1][..], &[1, 0], &[1], &[0, 2]] {
        loom::model(move || {
            let ring = ring(4);
            let host = Rc::new(ModelHost(yield_now));
            let mut link = ServerLink::connect(host, Service::DiskDriver, ring.clone());
            (0..3u8).for_each(|number| link.submit(&number, u64::from(number)).unwrap());
            let server = spawn(move || {
                for &number in order {
                    ring.answer(
                        &ModelHost(|| ()),
                        Ticket(number),
                        &Ok(number + 10),
                        &mut Vec::new(),
                    );
                }
            });
            for _ in order {
                let (number, reply) = link.wait_for_answer().unwrap();
                assert!(order.contains(&number));
                assert_eq!(reply, Ok(number + 10));
            }
            server.join().unwrap();
            assert_eq!(link.take_answer(), None);
        });
    }
}

#[test]
fn a_server_that_goes_to_sleep_sees_the_request_or_gets_the_doorbell() {
    loom::model(|| {
        let ring = ring(1);
        let served = ring.clone();
        let server = spawn(move || {
            served.announce_server_sleep();
            !served.is_drained()
        });
        ring.submit(&0u8, &mut Vec::new()).unwrap();
        let rings_doorbell = ring.take_server_sleep();
        assert!(server.join().unwrap() || rings_doorbell);
    });
}

#[test]
fn a_reply_wakes_the_client() {
    loom::model(|| {
        let ring = ring(1);
        let (ticket, served) = (ring.submit(&0u8, &mut Vec::new()).unwrap(), ring.clone());
        let server = spawn(move || {
            served.complete_with_kill_points(&ModelHost(|| ()), ticket, &Ok(()), &mut Vec::new());
            served.wake_client();
        });
        while !ring.is_complete(ticket) {
            ring.sleep_for_reply(ticket, Duration::MAX);
        }
        server.join().unwrap();
    });
}

#[test]
fn an_event_wakes_the_client() {
    loom::model(|| {
        let ring = ring(1);
        let (seen, served) = (ring.events(), ring.clone());
        let server = spawn(move || served.raise_event());
        while ring.events() == seen {
            ring.sleep_for_event(seen, Duration::MAX);
        }
        server.join().unwrap();
    });
}

#[test]
fn a_client_that_goes_to_sleep_sees_the_news_or_gets_its_doorbell() {
    for is_event in [false, true] {
        loom::model(move || {
            let (ring, bell) = (ring(1), Arc::new(Doorbell::create().unwrap()));
            let ticket = ring.submit(&0u8, &mut Vec::new()).unwrap();
            let served = ring.clone().with_client_bell(Arc::clone(&bell));
            let server = spawn(move || {
                if is_event {
                    served.raise_event();
                } else {
                    served.complete(ticket, &Ok(()), &mut Vec::new());
                    served.wake_client();
                }
            });
            ring.announce_client_sleep();
            ring.announce_event_sleep();
            let has_seen = ring.is_complete(ticket) || ring.events() != 0;
            server.join().unwrap();
            assert!(has_seen || nix::unistd::read(&*bell, &mut [0; 8]).is_ok());
        });
    }
}
