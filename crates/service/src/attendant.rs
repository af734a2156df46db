//! The terminal's attendant in the service: whoever calls the API.

use crate::{
    lane::{Lane, LaneStatus, State},
    pumping::show_pump,
    shared::Shared,
};
use fenpos_pboc::Pin;
use fenpos_terminal::{Attendant, Prompt, Staff};
use std::time::{Duration, Instant};

const PIN_PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct RemoteAttendant<'a> {
    shared: &'a Shared,
    lane: &'a Lane,
    can_wait: bool,
    /// When a card was last read, if one was.
    pub(crate) card_came: Option<Instant>,
    /// The last PIN that was given to the terminal.
    pub(crate) pin: Option<Pin>,
}

impl<'a> RemoteAttendant<'a> {
    pub(crate) fn new(shared: &'a Shared, lane: &'a Lane, can_wait: bool) -> Self {
        Self {
            shared,
            lane,
            can_wait,
            card_came: None,
            pin: None,
        }
    }

    fn enter(&self, state: State) {
        self.lane.status().state = state;
        self.shared.announce_lane(self.lane);
    }
}

impl Attendant for RemoteAttendant<'_> {
    fn staff(&self) -> Staff {
        let status = self.lane.status();
        status
            .in_hand
            .as_ref()
            .map(|in_hand| in_hand.staff.clone())
            .unwrap_or_default()
    }

    fn pin(&mut self) -> Option<Pin> {
        if let Some(in_hand) = &mut self.lane.status().in_hand {
            self.pin = in_hand.pin.take().or(self.pin.take());
        }
        self.pin.clone()
    }

    fn ask_pin(&mut self) -> Option<Pin> {
        self.enter(State::EnterPin);
        let is_answered = |status: &LaneStatus| {
            let in_hand = status.in_hand.as_ref();
            in_hand.is_none_or(|in_hand| in_hand.pin.is_some() || in_hand.cancelled)
        };
        drop(self.lane.wait_until(PIN_PATIENCE, is_answered));
        self.pin = None;
        self.pin()
    }

    fn can_ask_pin(&self) -> bool {
        self.can_wait
    }

    fn prompt(&mut self, prompt: Prompt) {
        self.enter(match prompt {
            Prompt::PresentCard => State::PresentCard,
            Prompt::PresentSameCard => State::PresentSameCard,
            Prompt::Working => State::Working,
        });
        if prompt == Prompt::Working {
            self.card_came = Some(Instant::now());
        }
    }

    /// Nothing else looks at the pump meanwhile.
    fn while_waiting(&self) {
        show_pump(self.shared, self.lane);
    }

    fn is_cancelled(&self) -> bool {
        let status = self.lane.status();
        status.stopping
            || status
                .in_hand
                .as_ref()
                .is_none_or(|in_hand| in_hand.cancelled)
    }

    /// One lock decides between this and a cancellation, so exactly one of them wins.
    fn proceed(&mut self) -> bool {
        match &mut self.lane.status().in_hand {
            Some(in_hand) if !in_hand.cancelled => {
                in_hand.committed = true;
                true
            }
            _ => false,
        }
    }
}
