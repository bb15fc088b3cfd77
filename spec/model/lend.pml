/* A handler that may block, on the thread that reads its session, as in ../shared-memory.md.
 *
 * A client sends some quick requests, then one that blocks until it is cancelled, then that cancel.
 * The worker lends its reader for each handler. In every order, the cancel is read, no frame waits
 * behind one handler for more than two ticks of the standby, and in the end the worker has the reader
 * and no timer runs.
 *
 * Sleepers see only the edges of the socket, which may hold old bytes, and an edge may go to the
 * standby although the reader sleeps. wake.pml covers the fences, so stores here are seen at once.
 * Each BUG_ flag seeds a fault that must be found.
 */

#define BLOCKS 3
#define CANCEL 4
#define SOCKET_SIZE 2
#define MAX_UNREAD_RINGS 1

byte published, taken;
bool bell, is_cancelled;
#define has_frame (published > taken)

/* The socket, and what the reader knows of it. */
byte bytes, unread_rings;
bool is_armed, is_asleep, reader_edge, standby_edge, alarm;

/* The relay. */
mtype = { held, lent, offered };
mtype place = held;
byte loans, loans_at_look, ticks_waited, substitutes;
bool was_lent_at_look, is_watched, is_listened_to, has_taker, worker_waits, worker_reads = true;

active proctype client() {
    bool was;
    do
    :: published == CANCEL -> break
    :: else ->
        published++;
        d_step { was = bell; bell = false };
        atomic {
            if
            :: was && bytes < SOCKET_SIZE ->
                bytes++;
                if
                :: is_asleep -> reader_edge = true
                :: is_asleep && is_listened_to -> standby_edge = true
                :: !is_asleep -> reader_edge = true; standby_edge = is_listened_to
                fi
            :: else
            fi;
            was = false
        }
    od
}

inline disarm() {
    d_step { unread_rings = unread_rings + (is_armed && !bell); is_armed = false; bell = false }
}

/* Leaves `is_armed` set unless a frame is waiting. */
inline arm() {
#ifndef BUG_SOCKET_IS_NEVER_EMPTIED
    if
    :: unread_rings >= MAX_UNREAD_RINGS -> d_step { bytes = 0; unread_rings = 0 }
    :: else
    fi;
#endif
    d_step { bell = true; is_armed = true };
    if
    :: has_frame -> disarm()
    :: else
    fi
}

inline begin_watch() {
    if
    :: !is_watched -> is_watched = true; loans_at_look = loans; was_lent_at_look = false
    :: else
    fi
}

/* The relay's lock, which the client does not take. */
bool is_locked;
inline lock() { d_step { !is_locked -> is_locked = true } }

inline lend() {
    lock();
    d_step { loans++; loan = loans; ticks_waited = 0 };
    if
    :: !is_watched ->
        arm();
        if
        :: is_armed && !is_listened_to ->
            disarm();
#ifndef BUG_SOCKET_IS_EMPTIED_AFTER_ARMING
            d_step { bytes = 0; unread_rings = 0 };
#endif
            arm();
#ifdef BUG_SOCKET_IS_EMPTIED_AFTER_ARMING
            d_step { bytes = 0; unread_rings = 0 };
#endif
            d_step { is_listened_to = is_armed; standby_edge = is_armed && bytes > 0 }
        :: else
        fi;
#ifndef BUG_WAITING_FRAME_STARTS_NO_WATCH
        if
        :: !is_armed -> d_step { begin_watch() }
        :: else
        fi
#endif
    :: else
    fi;
    d_step { place = lent; is_locked = false }
}

/* Reads the link until the reader changes hands. */
inline read(is_worker) {
    do
    :: !is_worker && worker_waits ->
        atomic { !is_locked -> place = offered; has_taker = true; worker_waits = false };
        break
    :: else ->
        if
        :: has_frame && taken + 1 == CANCEL -> d_step { taken++; is_cancelled = true }
        :: has_frame && taken + 1 < CANCEL ->
            d_step { taken++; request = taken };
            lend();
            request != BLOCKS || is_cancelled;
            if
            :: atomic { !is_locked && place == lent && loans == loan -> place = held }; disarm()
            :: atomic { !is_locked && !(place == lent && loans == loan) -> break }
            fi
        :: else ->
            arm();
            if
            :: is_armed ->
                is_asleep = true;
                d_step {
                    reader_edge || alarm -> reader_edge = false; alarm = false; is_asleep = false
                };
                disarm()
            :: else
            fi
        fi
    od
}

inline take_offer() { place = held; has_taker = false; disarm() }

active proctype worker() {
    byte loan, request;
    do
    :: read(true);
        atomic { worker_reads = false; loan = 0; request = 0 };
        do
        :: atomic { !is_locked && place == offered -> take_offer(); worker_waits = false }; break
        :: atomic { !is_locked && place != offered -> worker_waits = true };
#ifndef BUG_WORKER_RINGS_NO_ALARM
            alarm = true;
#endif
            !worker_waits
        od;
        worker_reads = true
    od
}

active [2] proctype substitute() {
    byte loan, request;
    do
    :: d_step { substitutes > 0 -> substitutes-- };
        if
        :: atomic { !is_locked && place == offered -> take_offer() }; read(false)
        :: atomic { !is_locked && place != offered }
        fi;
        atomic { loan = 0; request = 0 }
    od
}

active proctype standby() {
    do
    :: d_step {
            standby_edge && !is_locked ->
            standby_edge = false;
            is_listened_to = false;
            begin_watch();
#ifndef BUG_STRAY_EDGE_IS_NOT_FORWARDED
            alarm = alarm || place != lent
#endif
        }
    /* Looks at an offer that somebody is on the way to change nothing, and are left out. */
    :: atomic {
            is_watched && !is_locked && !(place == offered && has_taker) ->
            ticks_waited = ticks_waited + (place == lent && has_frame);
            assert(ticks_waited <= 2);
            if
            :: place == lent && was_lent_at_look && loans == loans_at_look ->
                place = offered;
                has_taker = true;
                if
                :: worker_waits -> worker_waits = false
                :: else -> substitutes++
                fi
#ifdef BUG_WATCH_ENDS_WHILE_LENT
            :: place == lent -> is_watched = false
#endif
            :: place == held -> is_watched = false
            :: place == held && loans != loans_at_look
            :: else
            fi;
            loans_at_look = loans;
            was_lent_at_look = place == lent
        }
    od
}

init {
    timeout;
    assert(taken == CANCEL && worker_reads && !is_watched)
}
