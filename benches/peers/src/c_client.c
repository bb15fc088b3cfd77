// The C client's work. It matches `ringport_blocking::call` and `payload`, word for word.
#include <ringport.h>
#include <string.h>

enum { WORDS = 4 };

static ringport_client *client;

// Both functions return NULL, or why they failed.

const char *start(const char *address, size_t size) {
    if (size != WORDS * sizeof(uint64_t))
        return "the C client sends 32 bytes only";
    return ringport_client_connect(address, NULL, &client) ? ringport_error_message() : NULL;
}

const char *step(uint64_t number) {
    uint64_t request[WORDS];
    for (int i = 0; i < WORDS; i++)
        request[i] = number * UINT64_C(0x9e3779b97f4a7c15) + i;

    ringport_reply *reply;
    ringport_bytes body = {request, sizeof request};
    if (ringport_client_call(client, "bench", body, NULL, RINGPORT_FOREVER, &reply) ||
        ringport_reply_body(reply, &body))
        return ringport_error_message();
    int is_intact = body.len == sizeof request && memcmp(body.data, request, sizeof request) == 0;
    ringport_reply_free(reply);
    return is_intact ? NULL : "a payload arrived damaged";
}
