#include "check.h"

#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

static bool is_connected(ringport_client *client) {
    uint32_t answer;
    OK(ringport_client_is_connected(client, &answer));
    return answer;
}

static ringport_call *sleep_idempotently(ringport_client *client) {
    ringport_request_options options = {.size = sizeof options, .idempotent = 1};
    ringport_call *call;
    OK(ringport_client_submit(client, "sleep", ringport_text(AN_HOUR), &options, FOREVER, &call));
    return call;
}

static void kill_server(ringport_client *client) {
    ringport_reply *reply;
    ringport_bytes body;
    char pid[16] = "";
    OK(ringport_client_call(client, "pid", ringport_text(""), NULL, FOREVER, &reply));
    OK(ringport_reply_body(reply, &body));
    memcpy(pid, body.data, body.len);
    ringport_reply_free(reply);
    CHECK(atoi(pid) > 1 && kill(atoi(pid), SIGKILL) == 0);
    while (kill(atoi(pid), 0) == 0)
        sched_yield();
}

// The argument is a list of two servers.
int main(int count, char **arguments) {
    CHECK(count == 2);
    ringport_client_options options = {.size = sizeof options, .reconnect = 1};
    ringport_client *client, *balancing, *plain = connect_to(arguments[1]);
    ringport_reply *reply;
    const char *first, *second;
    OK(ringport_client_connect(arguments[1], &options, &client));
    options.balance = 1;
    options.reconnect_timeout = BRIEFLY;
    OK(ringport_client_connect(arguments[1], &options, &balancing));
    OK(ringport_client_wait_connected(client, PATIENTLY));
    OK(ringport_client_address(client, &first));

    ringport_call *once = submit(client, "sleep", AN_HOUR), *again = sleep_idempotently(client);
    await_sleepers(client, "2");
    kill_server(client);
    ringport_bytes empty = ringport_text("");
    FAILS(CONNECTION_LOST, ringport_client_call(plain, "echo", empty, NULL, FOREVER, &reply));
    CHECK(!ringport_error_may_have_run() && !is_connected(plain));
    FAILS(CONNECTION_LOST, ringport_call_wait(once, FOREVER, &reply));
    CHECK(ringport_error_may_have_run());
    while (!answers(client, "sleepers", "", "1"))
        FAILS(TIMED_OUT, ringport_call_wait(again, BRIEFLY, &reply));
    OK(ringport_client_address(client, &second));
    CHECK(strcmp(first, second) != 0 && strstr(arguments[1], first) == arguments[1]);
    OK(ringport_call_cancel(again));
    FAILS(CANCELLED, ringport_call_wait(again, FOREVER, &reply));

    pid_t child = fork();
    // A leak checker would miss what the parent's threads held, so the child does not exit.
    if (child == 0)
        execlp(answers(client, "echo", "child", "child") ? "true" : "false", "end", NULL);
    int status;
    CHECK(waitpid(child, &status, 0) == child && WIFEXITED(status) && WEXITSTATUS(status) == 0);

    OK(ringport_client_wait_connected(balancing, PATIENTLY));
    CHECK(answers(balancing, "echo", "left", "left"));
    kill_server(client);
    FAILS(UNREACHABLE, ringport_client_call(balancing, "echo", empty, NULL, FOREVER, &reply));
    CHECK(!ringport_error_may_have_run() && !is_connected(balancing));
    FAILS(WOULD_BLOCK, ringport_client_wait_connected(client, NO_WAIT));
    ringport_call_free(once);
    ringport_call_free(again);
    ringport_client_free(plain);
    ringport_client_free(balancing);
    ringport_client_free(client);
}
