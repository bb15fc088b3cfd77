/* One session from `connect` to `vacant`, driven by the tables in ../states.md.
 *
 * A client makes three requests in two slots. It may cancel one at any time, complete a sub-channel
 * early, or die. A service may stream, and may go on until it is told to stop. A shutdown comes at
 * any time, and may be made forceful later. In every order of those:
 *
 * - no event happens that has a dash in its table;
 * - a client that stays gets one outcome for each request, and an answer to each that ran;
 * - a cancel touches only its own request, and a forceful shutdown touches all;
 * - a sub-channel is freed once, and only when it is both closed and completed;
 * - the session ends vacant with nothing left over.
 *
 * Each d_step is one hold of the session's locks. Each BUG_ flag seeds a fault that must be found.
 */

#define SLOTS 2
#define REQUESTS 3

mtype = { vacant, idle, pn, cn, shutdown };
mtype = { on_connect, on_request, on_response, on_graceful, on_forceful, on_collect, on_collect_unread };
mtype = { nil, processing, sco, sce, scc, scf, sce_f, finished };
mtype = { on_start, on_open, on_close, on_complete, on_answer, on_cancel };
mtype = { Request, Cancel, Complete, End, Answer, Refusal, Closed };

#define Admit 1
#define Refuse 2
#define AnnounceClosing 4
#define CancelAll 8
#define ReleaseThread 16
#define Free 32

#define SignalCancel 1
#define DeferComplete 2
#define StopWriters 4
#define FreeSubChannel 8
#define FreeResponse 16

/* A frame is a kind, a slot and a generation. The queues never fill. */
chan to_server = [2 * REQUESTS + 1] of { mtype, byte, byte };
chan to_client = [2 * SLOTS + 1] of { mtype, byte, byte };

/* The server. */
typedef Entry {
    mtype stage = nil;
    byte generation;
    bool has_job, is_cancelled, is_closing, completed_early;
    bool has_sub_channel, is_writable, is_closed, is_completed
};
Entry entry[SLOTS];
mtype phase = vacant;
byte n;
bool has_thread, is_released, is_freed;

/* The client. */
typedef Call { byte number; bool is_waiting, has_end, has_completed };
Call call[SLOTS];
byte requests_left = REQUESTS;
bool has_cancelled, is_gone, has_seen_closed;
/* The slot and generation that its cancel named. */
byte cancelled_slot, cancelled_generation;

/* These have a meaning only within one step. */
hidden byte session_effects, request_effects, each;

#include "tables.pml"

#define is_live(s) (entry[s].stage != nil && entry[s].stage != finished)
#define is_running(s) (is_live(s) && entry[s].stage != sce_f)
#define is_unread (entry[0].has_sub_channel || entry[1].has_sub_channel)

inline tell(what, s, g) {
    if
    :: is_gone
    :: else -> to_client ! what, s, g
    fi
}

inline request_event(s, happening) {
    request_table(entry[s].stage, happening);
    entry[s].is_cancelled = entry[s].is_cancelled || request_effects & SignalCancel;
    entry[s].is_writable = entry[s].is_writable && !(request_effects & StopWriters);
#ifndef BUG_EARLY_COMPLETE_IS_FORGOTTEN
    entry[s].completed_early = entry[s].completed_early || request_effects & DeferComplete;
#endif
    if
    :: request_effects & FreeSubChannel ->
        assert(entry[s].has_sub_channel && entry[s].is_closed && entry[s].is_completed);
        assert(!entry[s].is_writable);
        entry[s].has_sub_channel = false
    :: else
    fi;
    assert(((request_effects & FreeResponse) != 0) == (happening == on_answer));
    if
    :: entry[s].stage == finished ->
        assert(!entry[s].has_sub_channel);
        entry[s].stage = nil; entry[s].generation = 0;
        entry[s].is_cancelled = false; entry[s].is_closing = false;
        entry[s].completed_early = false;
        entry[s].is_closed = false; entry[s].is_completed = false
    :: else
    fi
}

inline complete(s) {
    entry[s].is_completed = is_live(s);
    request_event(s, on_complete)
}

inline session_event(happening) {
    session_table(happening);
    is_released = is_released || session_effects & ReleaseThread
}

inline shut_down(mode) {
    session_event(mode);
#ifdef BUG_FORCE_AFTER_GRACE_CANCELS_NOTHING
    session_effects = (session_effects & AnnounceClosing -> session_effects : 0);
#endif
    for (each : 0 .. SLOTS - 1) {
        entry[each].is_closing =
            entry[each].is_closing || (is_live(each) && session_effects & AnnounceClosing);
        if
        :: session_effects & CancelAll ->
            request_event(each, on_cancel);
#ifndef BUG_LOST_LINK_COMPLETES_NOTHING
            complete(each)
#endif
        :: else
        fi;
        assert(mode == on_graceful || !is_running(each) || entry[each].is_cancelled)
    };
    skip /* A loop must not be the end of a d_step. */
}

/* Reads the link: the worker until it is released, and the listener after that. */
proctype reader() {
    mtype kind;
    byte slot, id;
    do
    :: d_step {
        !is_freed && nempty(to_server) ->
        to_server ? kind, slot, id;
        if
        :: kind == Request ->
            assert(!is_live(slot));
            session_event(on_request);
            if
            :: session_effects == Admit ->
                entry[slot].generation = id; entry[slot].has_job = true;
                request_event(slot, on_start)
            :: session_effects == Refuse -> tell(Refusal, slot, id)
            fi
#ifdef BUG_GENERATION_IS_IGNORED
        :: kind != Request && is_live(slot) ->
#else
        :: kind != Request && is_live(slot) && entry[slot].generation == id ->
#endif
            if
            :: kind == Complete -> complete(slot)
            :: kind == Cancel ->
                request_event(slot, on_cancel);
                assert(slot == cancelled_slot && entry[slot].generation == cancelled_generation)
            fi
        :: else
        fi;
        kind = 0; slot = 0; id = 0
    }
    :: d_step {
        has_thread && is_released ->
        assert(!is_running(0) && !is_running(1));
        tell(Closed, 0, 0);
        has_thread = false
    }
    :: d_step {
#ifdef BUG_COLLECTOR_IGNORES_UNREAD
        !has_thread && !is_freed ->
#else
        !has_thread && !is_freed && !is_unread ->
#endif
        session_event(on_collect);
        is_freed = (session_effects == Free);
        assert(!is_live(0) && !is_live(1))
    }
    :: d_step {
        !has_thread && is_unread ->
        session_event(on_collect_unread);
        assert(phase == shutdown && session_effects == 0)
    } -> !is_unread || nempty(to_server)
    od
}

proctype service(byte slot) {
    byte id;
    do
    :: d_step { entry[slot].has_job -> entry[slot].has_job = false; id = entry[slot].generation };
        if
        :: d_step {
            entry[slot].has_sub_channel = true; entry[slot].is_writable = true;
            request_event(slot, on_open);
            if
            :: entry[slot].completed_early -> request_event(slot, on_complete)
            :: else
            fi
        };
            d_step {
                entry[slot].is_closed = true;
                request_event(slot, on_close);
                tell(End, slot, id)
            }
        :: skip
        :: skip -> entry[slot].is_cancelled || entry[slot].is_closing
        fi;
        d_step {
            request_event(slot, on_answer);
            session_event(on_response);
#ifdef BUG_ANSWER_IS_SENT_AFTER_UNLOCKING
        }; d_step {
#endif
            tell(Answer, slot, id);
            id = 0
        }
    od
}

#ifdef BUG_SLOT_IS_REUSED_BEFORE_COMPLETE
#define is_free(s) (!call[s].is_waiting)
#else
#define is_free(s) (!call[s].is_waiting && (!call[s].has_end || call[s].has_completed))
#endif
#define may_request(s) (!is_gone && !has_seen_closed && requests_left > 0 && is_free(s))
#define may_cancel(s) (!is_gone && !has_cancelled && call[s].number > 0)

inline send_request(s) {
    requests_left--;
    call[s].number++;
    call[s].is_waiting = true; call[s].has_end = false; call[s].has_completed = false;
    to_server ! Request, s, call[s].number
}

inline send_complete(s) {
    call[s].has_completed = true;
    to_server ! Complete, s, call[s].number
}

inline send_cancel(s, g) {
    has_cancelled = true; cancelled_slot = s; cancelled_generation = g;
    to_server ! Cancel, s, g
}

/* What a client must do. */
proctype client() {
    mtype kind;
    byte slot, id;
    do
    :: d_step {
        !is_gone && !has_seen_closed && nempty(to_client) ->
        to_client ? kind, slot, id;
        assert(kind == Closed || (call[slot].is_waiting && call[slot].number == id));
        if
        :: kind == End -> call[slot].has_end = true
        :: kind == Answer || kind == Refusal -> call[slot].is_waiting = false
        :: kind == Closed -> has_seen_closed = true
        fi;
        kind = 0; slot = 0; id = 0
    }
    :: d_step { !is_gone && call[0].has_end && !call[0].has_completed -> send_complete(0) }
    :: d_step { !is_gone && call[1].has_end && !call[1].has_completed -> send_complete(1) }
    od
}

/* What a client may do. It can stop at any point, so none of this can hide a hang. */
proctype whims() {
    do
    :: d_step { may_request(0) -> send_request(0) }
    :: d_step { may_request(1) && !is_free(0) -> send_request(1) }
    :: d_step { may_cancel(0) -> send_cancel(0, 1) }
    :: d_step { !is_gone && call[0].is_waiting && !call[0].has_completed -> send_complete(0) }
    :: break
    od
}

inline lose_link() {
    is_gone = true;
    do :: to_server ? _, _, _ :: empty(to_server) -> break od;
    do :: to_client ? _, _, _ :: empty(to_client) -> break od;
    shut_down(on_forceful)
}

/* Ends the session, in one way or in two. */
proctype fate() {
    if
    :: d_step { shut_down(on_graceful) }
    :: d_step { shut_down(on_forceful) }
    :: d_step { lose_link() }
    fi;
    if
    :: d_step { shut_down(on_forceful) }
    :: d_step { lose_link() }
    :: skip
    fi
}

init {
    atomic {
        session_event(on_connect);
        has_thread = true;
        run reader(); run service(0); run service(1); run client(); run whims(); run fate()
    };
    timeout;
    assert(phase == vacant && is_freed && !has_thread);
    assert(is_gone || has_seen_closed);
    /* Closed makes SESSION_CLOSED of a request with no answer, so none that ran may be left. */
    assert(is_gone || !(to_client ?? [Answer, _, _]))
}
