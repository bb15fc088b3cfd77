/* Sleeping and waking, as in ../shared-memory.md.
 *
 * A writer sends four frames through a ring that holds two, and then stays or dies. Either side
 * sleeps when it cannot go on. Another thread of the reader's process hands the reader some work and
 * rings its alarm. In every order of those, the reader gets all the frames and the work, and notices
 * a death. No sleep has a time limit, so a lost wake-up leaves something undone.
 *
 * A side's stores wait in a buffer, as they do in a processor, so the fences matter here. Each BUG_
 * flag seeds a fault that must be found.
 */

#define TOTAL 4
#define CAPACITY 2

#define WRITER 0
#define READER 1
#define FRAMES 1
#define ROOM 2

/* The segment. One count stands for the stamps. */
#define PUBLISHED 0
#define CURSOR 1
#define bell(side) (2 + side)
byte memory[4];
chan stores[2] = [3] of { byte, byte };

/* Whether each side's socket has bytes to read, and whether the writer's end has closed. */
bool has_bytes[2];
bool is_dead;

mtype = { awake, asleep, ringing };
mtype alarm = awake;
bool eventfd, has_work;

byte written, taken;
bool saw_end;

#define has_room (written - memory[CURSOR] < CAPACITY)
#define has_frame (memory[PUBLISHED] > taken)

inline store(side, place, value) { stores[side] ! place, value }

inline fence(side) { empty(stores[side]) }

active [2] proctype processor() {
    byte place, value;
    do
    :: d_step { stores[_pid] ? place, value -> memory[place] = value; place = 0; value = 0 }
    od
}

inline wake(side, event) {
#ifndef BUG_WAKER_HAS_NO_FENCE
    fence(side);
#endif
    if
    :: memory[bell(1 - side)] & event ->
        d_step { was = memory[bell(1 - side)]; memory[bell(1 - side)] = 0 };
        if
        :: was != 0 -> atomic { fence(side); has_bytes[1 - side] = true; was = 0 }
        :: else
        fi
    :: else
    fi
}

inline poll_with_alarm() {
    d_step { was = alarm; alarm = asleep };
    if
#ifndef BUG_EARLY_ALARM_IS_FORGOTTEN
    :: was == ringing
#endif
    :: else -> has_bytes[READER] || is_dead || eventfd
    fi;
    alarm = awake;
    d_step { eventfd = false; was = 0 }
}

inline sleep(side, event, is_ready) {
#ifndef BUG_SOCKET_IS_EMPTIED_LAST
    has_bytes[side] = false;
#endif
    store(side, bell(side), event);
#ifndef BUG_SLEEPER_HAS_NO_FENCE
    fence(side);
#endif
    if
#ifndef BUG_NO_SECOND_LOOK
    :: is_ready
#endif
    :: else ->
#ifdef BUG_SOCKET_IS_EMPTIED_LAST
        has_bytes[side] = false;
#endif
        if
        :: side == READER -> poll_with_alarm()
        :: else -> has_bytes[side]
        fi
    fi;
    store(side, bell(side), 0)
}

active proctype writer() {
    byte was;
    do
    :: written == TOTAL -> break
    :: else ->
        if
        :: has_room -> written++; store(WRITER, PUBLISHED, written); wake(WRITER, FRAMES)
        :: else -> sleep(WRITER, ROOM, has_room)
        fi
    od;
    if
    :: skip -> fence(WRITER); is_dead = true
    :: skip
    fi
}

active proctype reader() {
    byte was;
    bool has_ended;
    do
    :: if
        :: has_work -> has_work = false
        :: else
        fi;
        /* The end is noted before the ring is looked at, or a last frame could be missed. */
        has_ended = is_dead;
        if
        :: has_frame ->
            taken++;
            store(READER, CURSOR, taken);
#ifndef BUG_ROOM_WAKES_NOBODY
            wake(READER, ROOM)
#endif
        :: else ->
#ifdef BUG_END_IS_NOTED_AFTER_THE_RING
            has_ended = is_dead;
#endif
            if
            :: has_ended -> saw_end = true; break
            :: else -> sleep(READER, FRAMES, has_frame)
            fi
        fi
    od
}

active proctype neighbour() {
    byte was;
    if
    :: has_work = true;
        d_step { was = alarm; alarm = ringing };
        if
        :: was == asleep -> eventfd = true
        :: else
        fi
    :: skip
    fi
}

init {
    timeout;
    assert(taken == TOTAL);
    assert(saw_end == is_dead);
    assert(!has_work || saw_end)
}
