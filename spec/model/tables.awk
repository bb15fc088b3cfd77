# Turns the two tables of states.md into Promela, so that the model checks the tables themselves.
#
# `session_table(event)` moves `phase` and `n`, and `request_table(state, event)` moves `state`.
# Each leaves its effects as bits in a variable. An event that has a dash fails an assertion.

BEGIN { FS = " *[|] *" }

/^### (Session|Request) table$/ { machine = /Session/ ? "session" : "request"; rows = 0; next }

machine && /^[|]/ {
    gsub(/`/, "")
    if (++rows == 1) {
        for (column = 3; column < NF; column++) {
            event[column] = "on_" $column
            gsub(/ /, "_", event[column])
        }
        print "inline " machine "_table(" (machine == "request" ? "state, " : "") "event) {\n    if"
    } else if (rows > 2) {
        for (column = 3; column < NF; column++)
            if ($column != "-") option($2, event[column], $column)
    }
    next
}

machine && rows { print "    :: else -> assert(false)\n    fi\n}"; machine = "" }

function option(from, on, cell,    words, count, effects, i) {
    count = split(cell, words, " ")
    effects = "0"
    for (i = 2; i <= count; i++) effects = effects " | " words[i]
    print "    :: " is_in(from) " && event == " on " -> " move_to(words[1]) "; " \
        machine "_effects = " effects
}

function is_counted(state) { return state ~ /^[pc][n0-9]/ }

function is_in(state) {
    if (machine == "request") return "state == " state
    if (!is_counted(state)) return "phase == " state
    return "phase == " substr(state, 1, 1) "n && n " (state ~ /n$/ ? "> 1" : "== 1")
}

function move_to(state) {
    if (machine == "request") return "state = " state
    if (!is_counted(state)) return "phase = " state "; n = 0"
    return "phase = " substr(state, 1, 1) "n; n = " substr(state, 2)
}
