// ringport: call another process over shared memory, with TCP fallback.
//
// Errors     A function that can fail returns a ringport_code, and ringport_error_message() has the
//            details. Its outputs come last, and are zero or NULL after a failure. A NULL argument
//            is RINGPORT_INVALID, except that options may be NULL and freeing NULL does nothing.
//
// Ownership  Each handle that you are given is yours. Free it once, with its own _free function;
//            every other function only borrows it, which is all that `const` means on a handle.
//            Handles may be freed in any order. Inputs are not used after the function returns.
//            Strings and bytes that come from a handle belong to it: they are valid until it is
//            freed, unless the function says less. Strings are UTF-8.
//
// Threads    Any number of threads may use a client, a reply, a blob, a channel or an item at once.
//            A call, an upload, a blob_mut or a selector is for one thread at a time, and gives a
//            second RINGPORT_INVALID; but any thread may use ringport_call_cancel at any time. Free
//            a handle only when no thread is using it. Do not pthread_cancel a thread that is in
//            the library.
//
// Timeouts   A timeout is in nanoseconds, or RINGPORT_NO_WAIT or RINGPORT_FOREVER. That of a
//            function that starts a request is the request's deadline, and cancels it. After any
//            other gives RINGPORT_TIMED_OUT, the request goes on.
//
// Options    Zero the struct, set `size` to its sizeof, and then set what you need: zero is always
//            the default. Later releases add fields at the end. A program built with them runs on
//            an older library if it leaves them zero, and gets RINGPORT_INVALID if it does not.
//
// Lists      A function with an `index` gives RINGPORT_NOT_FOUND past the last item.
//
// Signals    The library installs no handler and raises no SIGPIPE. A signal neither ends a wait
//            nor makes it longer. No function may be called from a signal handler. A session starts a
//            thread only to send what did not fit in the link, to keep a submitted request's deadline,
//            or to read for a selector or a callback, and that blocks every signal. Callbacks run on
//            threads with the default stack, and the signal mask of the caller of
//            ringport_channel_connect.
//
// Fork       In a child, the parent's sessions give RINGPORT_FORKED. Free their handles and connect
//            again, unless the client reconnects by itself. The parent is not affected.

#ifndef RINGPORT_H
#define RINGPORT_H

// Generated from capi/src by cbindgen. Edit that, and see DEVELOPERS.md.

#include <stddef.h>
#include <stdint.h>

// Units for timeouts, as in `250 * RINGPORT_MILLISECOND`.
#define RINGPORT_MICROSECOND INT64_C(1000)
#define RINGPORT_MILLISECOND INT64_C(1000000)
#define RINGPORT_SECOND INT64_C(1000000000)

// Immutable bytes to attach to requests. Over shared memory the receiver maps the same pages.
typedef struct ringport_blob ringport_blob;

// A blob that is being filled.
typedef struct ringport_blob_mut ringport_blob_mut;

// A request in flight: first its records, if the service streams any, and then its reply.
typedef struct ringport_call ringport_call;

// One end of an ordered, two-way queue of items.
typedef struct ringport_channel ringport_channel;

// A session with a server. Once it has ended it stays ended, unless the client was made with
// `reconnect` or `balance`. Such a client describes its newest session, and each text from it
// stays valid until the client is freed.
typedef struct ringport_client ringport_client;

// The bytes that were sent on a channel, and the channel that was sent with them, if any.
typedef struct ringport_item ringport_item;

// A service's answer: a body, and any blobs.
typedef struct ringport_reply ringport_reply;

// Merges the events of any number of channels, of any sessions. Those that have items take turns.
typedef struct ringport_selector ringport_selector;

// A request's stream of records to the server.
typedef struct ringport_upload ringport_upload;

// `RINGPORT_OK`, or the kind of a failure. Numbers and names never change, and more may be added.
typedef uint32_t ringport_code;

// Bytes that belong to somebody else. As an input, `data` may be NULL if `len` is 0.
typedef struct {
    const void *data;
    size_t len;
} ringport_bytes;

// A length of time. Negative values other than `RINGPORT_FOREVER` are `RINGPORT_INVALID`.
typedef int64_t ringport_nanoseconds;

// One entry of a request's metadata, or one header or trailer of its answer. The value is UTF-8,
// unless the name ends in "-bin". A name arrives in lower case. Neither has a NUL at its end.
typedef struct {
    ringport_bytes name;
    ringport_bytes value;
} ringport_entry;

// An item, which is yours to free, or the end marker.
typedef struct {
    // NULL in the end marker.
    ringport_item *item;
    // In the end marker, the peer's or the link's error if there is one. `ringport_error_message`
    // then has the details, on the thread that was given the event.
    ringport_code code;
} ringport_event;

// Takes a channel's event. It may block and use the library, but not throw or `longjmp`.
typedef void (*ringport_event_callback)(void *user_data, ringport_event event);

// Releases a callback's data, as `free` would.
typedef void (*ringport_free_callback)(void *user_data);

// The state of one end of a channel.
typedef uint32_t ringport_state;

// The options of a request.
typedef struct {
    // `sizeof` this struct.
    size_t size;
    // An array of blobs to attach.
    ringport_blob *const *blobs;
    // The number of blobs in `blobs`.
    size_t blob_count;
    // Not 0: it is safe to run twice, so a client that reconnects sends it again even if it may have run.
    uint64_t idempotent;
    // An array of entries for the request's metadata, of up to 64 KiB in all.
    const ringport_entry *metadata;
    // The number of entries in `metadata`.
    size_t metadata_count;
} ringport_request_options;

// The options of `ringport_client_connect`.
typedef struct {
    // `sizeof` this struct.
    size_t size;
    // What the server's operators see this client as. The default is the program's name.
    const char *label;
    // The token to show over TCP. The default is the one in the variable `RINGPORT_TOKEN`.
    ringport_bytes token;
    // The certificates, in PEM, of the authorities to trust on `tls://` entries.
    ringport_bytes tls_ca;
    // A certificate chain, in PEM, to show to a server that asks for one.
    ringport_bytes tls_cert;
    // The private key of `tls_cert`, in PEM.
    ringport_bytes tls_key;
    // How long to give each entry of the address. The default is 5 seconds.
    ringport_nanoseconds connect_timeout;
    // How soon to notice a TCP server that has vanished. The default is 30 seconds.
    ringport_nanoseconds keep_alive;
    // How long a wait spins before it sleeps; 1 is as good as never. The default adapts.
    ringport_nanoseconds busy_wait;
    // Not 0: come as an admin, who gets in even when the server is full.
    uint32_t admin;
    // Not 0: allow plain TCP to an address other than loopback.
    uint32_t insecure;
    // Compress messages with "zstd" or "deflate", if the server offers that. The default is not to.
    const char *compress;
    // Not 0: outlive the sessions. The client may be made before its server, and gets a session of its
    // own in a forked child. A request waits for a server, and is sent again if it did not run.
    uint32_t reconnect;
    // Not 0: reconnect, keep a session with every server of the address, and use the least busy.
    uint32_t balance;
    // How long a request without a timeout waits for a server. The default is 30 seconds.
    ringport_nanoseconds reconnect_timeout;
} ringport_client_options;

// An entry of the address that was passed over, and why.
typedef struct {
    const char *address;
    ringport_code code;
    const char *message;
} ringport_fallback;

// The kind of a session's link.
typedef uint32_t ringport_link;

// How to end a session.
typedef uint32_t ringport_shutdown;

// Takes a warning: one line that is safe to print, valid until it returns. It may run on any
// thread, on several at once, and must not use the library.
typedef void (*ringport_log_callback)(void *user_data, const char *line);

// Items can go both ways.
#define RINGPORT_STATE_OPENED 1

// No more will arrive, but the peer has a callback that takes them.
#define RINGPORT_STATE_SENDONLY 2

// Nothing can be sent, and only what is queued can be received.
#define RINGPORT_STATE_CLOSED 3

// Rings in memory that both processes map.
#define RINGPORT_LINK_SHARED_MEMORY 1

// A TCP connection.
#define RINGPORT_LINK_TCP 2

// A TCP connection under TLS.
#define RINGPORT_LINK_TLS 3

// Running requests finish, and all their records arrive.
#define RINGPORT_SHUTDOWN_GRACEFUL 1

// Running requests are cancelled.
#define RINGPORT_SHUTDOWN_FORCEFUL 2

// Success.
#define RINGPORT_OK 0

// A bug in the service, which panicked or gave no answer, or in this library.
#define RINGPORT_UNKNOWN 1

// The service could not do what was asked. The message is its own.
#define RINGPORT_FAILED 2

// The request was cancelled, by the client or by a forceful shutdown.
#define RINGPORT_CANCELLED 3

// The session is shutting down or has shut down. The request did not run.
#define RINGPORT_SESSION_CLOSED 4

// The server has no service of that name.
#define RINGPORT_UNKNOWN_SERVICE 5

// A message, record or blob is over its size limit. The session is still usable.
#define RINGPORT_TOO_LARGE 6

// A limit on sessions, requests or memory is reached. The same thing may work later.
#define RINGPORT_BUSY 7

// An argument, a setting or a request body makes no sense.
#define RINGPORT_INVALID 8

// The caller's user, token or certificate does not allow this.
#define RINGPORT_DENIED 9

// What the request names does not exist, or an index is past the end of its list.
#define RINGPORT_NOT_FOUND 10

// The deadline passed.
#define RINGPORT_TIMED_OUT 11

// The link broke or the peer died. A request in flight may or may not have run.
#define RINGPORT_CONNECTION_LOST 12

// No server answers at the address.
#define RINGPORT_UNREACHABLE 13

// The peer broke the protocol, which ends the session.
#define RINGPORT_PROTOCOL 14

// The two sides have no protocol version in common.
#define RINGPORT_VERSION 15

// The stream was closed, or its reader wants no more records.
#define RINGPORT_STREAM_CLOSED 16

// With `RINGPORT_NO_WAIT`: the function would have had to wait. Nothing was done.
#define RINGPORT_WOULD_BLOCK 17

// An inline handler would have waited for its own session's worker, which is itself.
#define RINGPORT_WOULD_DEADLOCK 18

// The session belongs to the process that this one was forked from.
#define RINGPORT_FORKED 19

// Another server already listens on the address.
#define RINGPORT_ADDRESS_IN_USE 20

// The operating system refused something, such as a descriptor, a thread or memory.
#define RINGPORT_SYSTEM 21

// A queue has no room for the message, which was not sent.
#define RINGPORT_FULL 22

// A cell of a graph has no value. The message says why.
#define RINGPORT_VOID 23

// An edit was to be made only if something had not changed, and it has. Nothing was set.
#define RINGPORT_CONFLICT 24

// Do not wait: give `RINGPORT_WOULD_BLOCK` instead.
#define RINGPORT_NO_WAIT 0

// Wait for as long as it takes.
#define RINGPORT_FOREVER -1

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The bytes of a blob.
ringport_code ringport_blob_bytes(const ringport_blob *blob, ringport_bytes *bytes);

// Makes a blob that holds a copy of `bytes`. To save that copy, fill a `ringport_blob_mut`.
ringport_code ringport_blob_copy_from(ringport_bytes bytes, ringport_blob **blob);

// Frees a blob. Requests that it is attached to are not affected.
void ringport_blob_free(ringport_blob *blob);

// Where to write the bytes, until they are sealed.
ringport_code ringport_blob_mut_data(const ringport_blob_mut *blob_mut, void **data);

// Frees a `ringport_blob_mut`, sealed or not.
void ringport_blob_mut_free(ringport_blob_mut *blob_mut);

// Allocates `len` bytes of zeros, to be filled and sealed.
ringport_code ringport_blob_mut_new(size_t len, ringport_blob_mut **blob_mut);

// Moves the bytes, without a copy, to a blob that no process can change. This finishes `blob_mut`.
ringport_code ringport_blob_mut_seal(const ringport_blob_mut *blob_mut, ringport_blob **blob);

// Asks the service to stop. It still answers: with `RINGPORT_CANCELLED`, or with a reply if it is
// too far along. Once it has answered, and in a forked child, this does nothing.
ringport_code ringport_call_cancel(const ringport_call *call);

// Frees a call, and cancels its request if that has not been answered.
void ringport_call_free(ringport_call *call);

// One of the headers that the service sends ahead of its records and its answer, after a wait for
// them. There are none if one of those comes first.
ringport_code ringport_call_header(const ringport_call *call,
                                   size_t index,
                                   ringport_nanoseconds timeout,
                                   ringport_entry *header);

// The next record. A large one is read where the server wrote it, so it is valid only until the
// next function on this call, other than `ringport_call_cancel`.
//
// At the end of the stream, or if there is none, it succeeds and `record->data` is NULL. A stream
// that was cut short ends in the request's error instead.
ringport_code ringport_call_next_record(const ringport_call *call,
                                        ringport_nanoseconds timeout,
                                        ringport_bytes *record);

// Tells the server that no more records are wanted, and drops those that have arrived. The request
// goes on to its answer.
ringport_code ringport_call_stop_records(const ringport_call *call);

// Gives the reply, once, or fails with the request's error. To poll, pass `RINGPORT_NO_WAIT`.
//
// A service that is a window of records ahead of its reader cannot answer. So `RINGPORT_FOREVER`
// drops unread records and finishes the call. Any other timeout keeps them to be read.
ringport_code ringport_call_wait(const ringport_call *call,
                                 ringport_nanoseconds timeout,
                                 ringport_reply **reply);

// Closes both directions. The peer gets what was sent first, and this side keeps its queue. If no
// channel of the same `ringport_channel_connect` is left open, this waits up to a second for the
// server to have read everything, so that the process may exit.
ringport_code ringport_channel_close(const ringport_channel *channel);

// Closes a channel with an error, which follows the items. `RINGPORT_FAILED` is the usual code.
ringport_code ringport_channel_close_with(const ringport_channel *channel,
                                          ringport_code code,
                                          const char *message);

// Opens a first channel to a service for channels, which finds `body` in its request. It does not
// wait for the server, whose errors come from the channel. Channels keep their session open.
ringport_code ringport_channel_connect(const ringport_client *client,
                                       const char *service,
                                       ringport_bytes body,
                                       ringport_channel **channel);

// Frees a handle. The last one closes the channel, unless that has a callback, which goes on. The
// item that brought a channel, and a selector that has it, count as handles.
void ringport_channel_free(ringport_channel *channel);

// The most bytes that an item may have.
ringport_code ringport_channel_max_item(const ringport_channel *channel, size_t *size);

// Makes a new channel, and sends its far end with `item`. It can be used at once, and lives on
// when `channel` closes.
ringport_code ringport_channel_open(const ringport_channel *channel,
                                    ringport_bytes item,
                                    ringport_nanoseconds timeout,
                                    ringport_channel **opened);

// The next item, or NULL at the end. An error that the peer closed with comes after the items,
// once. `RINGPORT_TIMED_OUT` and `RINGPORT_WOULD_BLOCK` are always this wait's own: from a peer
// they arrive as `RINGPORT_FAILED`.
ringport_code ringport_channel_receive(const ringport_channel *channel,
                                       ringport_nanoseconds timeout,
                                       ringport_item **item);

// Sends an item, and waits while the consumer is a window behind. It fails with
// `RINGPORT_STREAM_CLOSED` once the channel is closed.
ringport_code ringport_channel_send(const ringport_channel *channel,
                                    ringport_bytes item,
                                    ringport_nanoseconds timeout);

// Gives `callback` the items, queued ones first, and then one end marker. It runs on the library's
// threads, one event at a time, and outlives the channel's handles. Nobody else can receive then.
//
// Unless `free_user_data` is NULL, it is called exactly once: after the end marker, or before this
// function returns a failure.
ringport_code ringport_channel_set_callback(const ringport_channel *channel,
                                            ringport_event_callback callback,
                                            void *user_data,
                                            ringport_free_callback free_user_data);

// The state of this end, going by what has arrived from the peer so far.
ringport_code ringport_channel_state(const ringport_channel *channel, ringport_state *state);

// Waits until the channel is not opened, though items may still be queued. It fails as
// `ringport_channel_receive` does. If there is a callback, it also waits until that has had every
// item and the end, with any error of the peer's. From inside any callback, it does not.
ringport_code ringport_channel_wait_closed(const ringport_channel *channel,
                                           ringport_nanoseconds timeout);

// The entry of the address that gave the session.
ringport_code ringport_client_address(const ringport_client *client, const char **address);

// Calls `service` and waits for its reply. Any records are read and dropped. When the timeout
// passes, the request is cancelled. With `RINGPORT_NO_WAIT` nothing is sent.
ringport_code ringport_client_call(const ringport_client *client,
                                   const char *service,
                                   ringport_bytes body,
                                   const ringport_request_options *options,
                                   ringport_nanoseconds timeout,
                                   ringport_reply **reply);

// Closes the link now. Whatever waits on the session, in any thread, fails with
// `RINGPORT_CONNECTION_LOST`. In a forked child this does nothing.
ringport_code ringport_client_close(const ringport_client *client);

// Connects to the first entry of `address` that works, such as "db,tcp://127.0.0.1:7400". If none
// does, the message lists each with its cause.
ringport_code ringport_client_connect(const char *address,
                                      const ringport_client_options *options,
                                      ringport_client **client);

// Like `ringport_client_submit`, for a request that goes on with records to the server.
ringport_code ringport_client_duplex(const ringport_client *client,
                                     const char *service,
                                     ringport_bytes body,
                                     const ringport_request_options *options,
                                     ringport_nanoseconds timeout,
                                     ringport_upload **upload,
                                     ringport_call **call);

// A descriptor for `poll`, `epoll` or any event loop, or -1 on failure. Do not read or close it.
// Whenever it is readable, call `ringport_client_process_events`, and then whatever you are
// waiting for with `RINGPORT_NO_WAIT`, until that gives `RINGPORT_WOULD_BLOCK`.
ringport_code ringport_client_event_fd(const ringport_client *client, int *fd);

// One of the entries that were tried before the one that gave the session, and why it failed.
ringport_code ringport_client_fallback(const ringport_client *client,
                                       size_t index,
                                       ringport_fallback *fallback);

// Frees a client. The link closes once its calls and uploads are freed too, which the server takes
// for a forceful shutdown.
void ringport_client_free(ringport_client *client);

// Sets `is_connected` to 1 if there is a session that takes requests, and otherwise to 0.
ringport_code ringport_client_is_connected(const ringport_client *client, uint32_t *is_connected);

// The kind of link that the session got.
ringport_code ringport_client_link(const ringport_client *client, ringport_link *link);

// Reads and sends what the link allows, without waiting. A failure says why the session has ended.
// Stop watching the descriptor then: each call has its outcome ready, and its records can be read.
// A client that reconnects keeps its descriptor, and fails here only once it is closed or shut down.
ringport_code ringport_client_process_events(const ringport_client *client);

// The name of one of the server's services, which are in alphabetical order.
ringport_code ringport_client_service(const ringport_client *client,
                                      size_t index,
                                      const char **service);

// The id by which the server knows the session.
ringport_code ringport_client_session_id(const ringport_client *client, uint64_t *id);

// Ends the session, and waits until the server has answered every request. New requests fail with
// `RINGPORT_SESSION_CLOSED`. The shutdown goes on after `RINGPORT_TIMED_OUT` and, unlike other
// operations, after `RINGPORT_WOULD_BLOCK`. Read any long streams meanwhile.
ringport_code ringport_client_shutdown(const ringport_client *client,
                                       ringport_shutdown mode,
                                       ringport_nanoseconds timeout);

// The name of one of the stages in force, such as "zstd". A session may have none.
ringport_code ringport_client_stage(const ringport_client *client,
                                    size_t index,
                                    const char **stage);

// Sends a request, and gives the call from which to read its records and reply.
//
// The timeout is for the whole request: without an answer by then, it is cancelled and times out.
// This function itself waits only if megabytes of earlier requests are still waiting for the link,
// or if this client's running requests have used up a limit of the server's. With
// `RINGPORT_NO_WAIT` it does not, and the request has no deadline.
ringport_code ringport_client_submit(const ringport_client *client,
                                     const char *service,
                                     ringport_bytes body,
                                     const ringport_request_options *options,
                                     ringport_nanoseconds timeout,
                                     ringport_call **call);

// Waits until the client is connected. One that does not reconnect fails at once if it is not, and
// so does one that the server has refused for good.
ringport_code ringport_client_wait_connected(const ringport_client *client,
                                             ringport_nanoseconds timeout);

// The name of a code, such as "TIMED_OUT". A number that has none gives "UNKNOWN".
const char *ringport_code_name(ringport_code code);

// One of the headers that came with this thread's last failure. It is valid until the next failure.
// This function's own code does not count as one.
ringport_code ringport_error_header(size_t index, ringport_entry *header);

// 1 if the request of this thread's last failure may have reached its handler, and 0 if it is safe to
// send again, whatever it does. Go by this and not by the code, since a handler can answer with any.
uint32_t ringport_error_may_have_run(void);

// Why this thread's last failure happened, as one line that is safe to print, or "" if it has had
// none. The text is valid until the thread's next failure.
const char *ringport_error_message(void);

// Like `ringport_error_header`, for the trailers.
ringport_code ringport_error_trailer(size_t index, ringport_entry *trailer);

// The bytes of an item. They have no NUL at their end.
ringport_code ringport_item_body(const ringport_item *item, ringport_bytes *body);

// A new handle on the channel that came with an item, or `RINGPORT_NOT_FOUND`.
ringport_code ringport_item_channel(const ringport_item *item, ringport_channel **channel);

// Frees an item. A channel that came with it closes, unless you have taken a handle on it.
void ringport_item_free(ringport_item *item);

// The name of a link: "shm", "tcp" or "tls". A number that has none gives "unknown".
const char *ringport_link_name(ringport_link link);

// A new handle on one of the blobs that the service attached. The bytes are not copied.
ringport_code ringport_reply_blob(const ringport_reply *reply, size_t index, ringport_blob **blob);

// The body of a reply. It has no NUL at its end.
ringport_code ringport_reply_body(const ringport_reply *reply, ringport_bytes *body);

// Frees a reply.
void ringport_reply_free(ringport_reply *reply);

// One of the headers that came with a reply.
ringport_code ringport_reply_header(const ringport_reply *reply,
                                    size_t index,
                                    ringport_entry *header);

// One of the trailers that came with a reply.
ringport_code ringport_reply_trailer(const ringport_reply *reply,
                                     size_t index,
                                     ringport_entry *trailer);

// Adds a channel, with a key of your choice. The selector has a handle of its own on it, until
// its end marker.
ringport_code ringport_selector_add(const ringport_selector *selector,
                                    uint64_t key,
                                    const ringport_channel *channel);

// Frees a selector, and its handles on its channels.
void ringport_selector_free(ringport_selector *selector);

// A selector with no channels.
ringport_code ringport_selector_new(ringport_selector **selector);

// The next event of any channel, and that channel's key. It gives `RINGPORT_NOT_FOUND` when no
// channel is left. A channel's own error is in its event.
ringport_code ringport_selector_receive(const ringport_selector *selector,
                                        ringport_nanoseconds timeout,
                                        uint64_t *key,
                                        ringport_event *event);

// Takes out the first channel that was added with `key`, or gives `RINGPORT_NOT_FOUND`.
ringport_code ringport_selector_remove(const ringport_selector *selector, uint64_t key);

// Gives `callback` the library's warnings, such as a channel's error that nobody is left to take.
// Without it they are dropped. It can be set once, and lasts as long as the process.
ringport_code ringport_set_log_callback(ringport_log_callback callback, void *user_data);

// The bytes of a string, without its NUL and without a copy. NULL gives none.
ringport_bytes ringport_text(const char *text);

// Ends the stream: these were all the records.
ringport_code ringport_upload_finish(const ringport_upload *upload);

// Frees an upload. Unless it was finished, the service is told that records are missing.
void ringport_upload_free(ringport_upload *upload);

// Writes a record, and waits while the service is a window behind. It fails with the request's
// error if that has failed, and with `RINGPORT_STREAM_CLOSED` if the service wants no more.
ringport_code ringport_upload_write(const ringport_upload *upload,
                                    ringport_bytes record,
                                    ringport_nanoseconds timeout);

// The version of the library that is loaded, such as "0.2.0".
const char *ringport_version(void);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* RINGPORT_H */
