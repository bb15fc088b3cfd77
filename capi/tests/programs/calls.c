#include "check.h"

#include <pthread.h>

static void bodies_of_any_size_come_back(ringport_client *client) {
    const size_t sizes[] = {0, 1, 129, 1 << 20};
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        unsigned char *data = malloc(sizes[i] + 1);
        for (size_t at = 0; at < sizes[i]; at++)
            data[at] = at % 251;
        ringport_reply *reply;
        ringport_bytes body = {data, sizes[i]};
        OK(ringport_client_call(client, "echo", body, NULL, PATIENTLY, &reply));
        OK(ringport_reply_body(reply, &body));
        CHECK(body.len == sizes[i] && memcmp(body.data, data, body.len) == 0);
        ringport_reply_free(reply);
        free(data);
    }
}

static void errors_have_a_code_and_a_printable_message(ringport_client *client) {
    ringport_reply *reply;
    ringport_bytes cause = {"a\0b\n", 4};
    FAILS(FAILED, ringport_client_call(client, "fail", cause, NULL, FOREVER, &reply));
    CHECK(reply == NULL);
    CHECK(answers(client, "echo", "a success keeps the message", "a success keeps the message"));
    SAYS("b\\n");
    FAILS(UNKNOWN_SERVICE, ringport_client_call(client, "absent", cause, NULL, FOREVER, &reply));
    SAYS("unknown service `absent`");
}

static void a_deadline_cancels_the_request(ringport_client *client) {
    ringport_reply *reply;
    ringport_call *call;
    ringport_bytes hour = ringport_text(AN_HOUR);
    FAILS(WOULD_BLOCK, ringport_client_call(client, "sleep", hour, NULL, NO_WAIT, &reply));
    FAILS(TIMED_OUT, ringport_client_call(client, "sleep", hour, NULL, BRIEFLY, &reply));
    OK(ringport_client_submit(client, "sleep", hour, NULL, BRIEFLY, &call));
    FAILS(TIMED_OUT, ringport_call_wait(call, PATIENTLY, &reply));
    SAYS("the request timed out");
    await_sleepers(client, "0");
    ringport_call_free(call);
}

static void a_call_can_be_polled_and_outlasts_a_short_wait(ringport_client *client) {
    ringport_reply *reply;
    ringport_call *slow = submit(client, "sleep", AN_HOUR), *quick;
    FAILS(WOULD_BLOCK, ringport_call_wait(slow, NO_WAIT, &reply));
    FAILS(TIMED_OUT, ringport_call_wait(slow, BRIEFLY, &reply));

    OK(ringport_client_submit(client, "echo", ringport_text("polled"), NULL, NO_WAIT, &quick));
    while (ringport_call_wait(quick, NO_WAIT, &reply) == RINGPORT_WOULD_BLOCK)
        sched_yield();
    CHECK(was(reply, "polled"));
    FAILS(INVALID, ringport_call_wait(quick, NO_WAIT, &reply));
    ringport_call_free(quick);

    await_sleepers(client, "1");
    ringport_call_free(slow);
    await_sleepers(client, "0");
}

static void *cancel_once_awaited(void *call) {
    CHECK(*ringport_error_message() == '\0');
    while (ringport_call_stop_records(call) == RINGPORT_OK)
        sched_yield();
    SAYS("`call` is in use on another thread");
    OK(ringport_call_cancel(call));
    return NULL;
}

static void another_thread_cancels_a_wait(ringport_client *client) {
    ringport_call *call = submit(client, "sleep", AN_HOUR);
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, cancel_once_awaited, call) == 0);
    ringport_reply *reply;
    ringport_code code;
    do // The other thread may have the call at this moment.
        code = ringport_call_wait(call, FOREVER, &reply);
    while (code == RINGPORT_INVALID);
    FAILS(CANCELLED, code);
    CHECK(pthread_join(thread, NULL) == 0);
    OK(ringport_call_cancel(call));
    ringport_call_free(call);
}

static void *close_once_asleep(void *client) {
    await_sleepers(client, "1");
    OK(ringport_client_close(client));
    return NULL;
}

static void another_thread_ends_a_blocking_call(const char *address) {
    ringport_client *client = connect_to(address);
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, close_once_asleep, client) == 0);
    ringport_reply *reply;
    FAILS(CONNECTION_LOST,
          ringport_client_call(client, "sleep", ringport_text(AN_HOUR), NULL, FOREVER, &reply));
    CHECK(pthread_join(thread, NULL) == 0);
    ringport_client_free(client);
}

static void handles_outlive_their_client(const char *address) {
    ringport_client *client = connect_to(address);
    ringport_call *call = submit(client, "echo", "still here");
    ringport_client_free(client);
    ringport_reply *reply;
    OK(ringport_call_wait(call, FOREVER, &reply));
    ringport_call_free(call);
    CHECK(was(reply, "still here"));
}

static void a_graceful_shutdown_waits_and_a_forceful_one_cancels(ringport_client *client) {
    ringport_call *endless = submit(client, "sleep", AN_HOUR), *late;
    ringport_call *brief = submit(client, "sleep", "30");
    FAILS(WOULD_BLOCK, ringport_client_shutdown(client, RINGPORT_SHUTDOWN_GRACEFUL, NO_WAIT));
    FAILS(SESSION_CLOSED,
          ringport_client_submit(client, "echo", ringport_text(""), NULL, FOREVER, &late));
    FAILS(TIMED_OUT, ringport_client_shutdown(client, RINGPORT_SHUTDOWN_GRACEFUL, BRIEFLY));

    ringport_reply *reply;
    OK(ringport_call_wait(brief, PATIENTLY, &reply));
    CHECK(was(reply, ""));
    OK(ringport_client_shutdown(client, RINGPORT_SHUTDOWN_FORCEFUL, FOREVER));
    FAILS(CANCELLED, ringport_call_wait(endless, NO_WAIT, &reply));
    FAILS(SESSION_CLOSED, ringport_client_process_events(client));
    ringport_call_free(brief);
    ringport_call_free(endless);
}

static void metadata_goes_out_and_headers_and_trailers_come_back(ringport_client *client) {
    ringport_entry sent[] = {{ringport_text("Trace"), ringport_text("7")},
                             {ringport_text("key-bin"), {"\xff\0", 2}}}, entry;
    ringport_request_options options = {.size = sizeof options, .metadata = sent, .metadata_count = 2};
    ringport_bytes nothing = ringport_text("");
    ringport_reply *reply;
    OK(ringport_client_call(client, "label", nothing, &options, PATIENTLY, &reply));
    OK(ringport_reply_header(reply, 1, &entry));
    CHECK(equals(entry.name, "key-bin") && entry.value.len == 2);
    CHECK(memcmp(entry.value.data, "\xff\0", 2) == 0);
    FAILS(NOT_FOUND, ringport_reply_header(reply, 2, &entry));
    OK(ringport_reply_trailer(reply, 0, &entry));
    CHECK(equals(entry.name, "deadline") && equals(entry.value, "yes"));
    ringport_reply_free(reply);

    ringport_call *call;
    OK(ringport_client_submit(client, "label", ringport_text("fail"), &options, FOREVER, &call));
    OK(ringport_call_header(call, 0, PATIENTLY, &entry));
    CHECK(equals(entry.name, "trace") && equals(entry.value, "7"));
    FAILS(FAILED, ringport_call_wait(call, PATIENTLY, &reply));
    ringport_call_free(call);
    FAILS(NOT_FOUND, ringport_error_trailer(1, &entry));
    OK(ringport_error_trailer(0, &entry));
    CHECK(equals(entry.value, "no"));
    OK(ringport_error_header(0, &entry));
    CHECK(equals(entry.name, "trace"));

    sent[0].name = ringport_text("two words");
    FAILS(INVALID, ringport_client_call(client, "label", nothing, &options, FOREVER, &reply));
    SAYS("`two words`");
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    ringport_client *client = connect_to(argv[1]);
    bodies_of_any_size_come_back(client);
    errors_have_a_code_and_a_printable_message(client);
    metadata_goes_out_and_headers_and_trailers_come_back(client);
    a_deadline_cancels_the_request(client);
    a_call_can_be_polled_and_outlasts_a_short_wait(client);
    another_thread_cancels_a_wait(client);
    another_thread_ends_a_blocking_call(argv[1]);
    handles_outlive_their_client(argv[1]);
    a_graceful_shutdown_waits_and_a_forceful_one_cancels(client);
    ringport_client_free(client);
}
