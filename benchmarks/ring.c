/* One member of the bare ring of rings.py, in C: the limit for any client on this broker.
 * Usage: ring INDEX PORT ROUNDS */

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

enum { SIZE = 6, WARM_UP = 200, TOPIC = 6, HEAD = 4 + TOPIC, FRAME = HEAD + 24 };

static void need(int condition, const char *what) {
    if (!condition) {
        perror(what);
        exit(1);
    }
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static void ask(int link, const char *request, size_t size, ssize_t answer_size) {
    char answer[8];
    need(send(link, request, size, 0) == (ssize_t)size, "send");
    need(recv(link, answer, answer_size, MSG_WAITALL) == answer_size, "recv");
}

int main(int count, char **words) {
    need(count == 4, "usage: ring INDEX PORT ROUNDS");
    int index = atoi(words[1]), rounds = atoi(words[3]), on = 1;
    struct sockaddr_in broker = {.sin_family = AF_INET, .sin_port = htons(atoi(words[2]))};
    broker.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int link = socket(AF_INET, SOCK_STREAM, 0);
    need(connect(link, (struct sockaddr *)&broker, sizeof broker) == 0, "connect");
    setsockopt(link, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);

    char hello[] = "\x10\x0e\0\4MQTT\4\2\0\0\0\2c?";
    hello[15] = '0' + index;
    ask(link, hello, sizeof hello - 1, 4);
    char subscribe[] = "\x82\x14\0\1\0\6ring/?\0\0\6ring/?\0";
    subscribe[11] = '0' + (index + SIZE - 1) % SIZE;
    subscribe[20] = '0' + (index + 1) % SIZE;
    ask(link, subscribe, sizeof subscribe - 1, 6);
    puts("ready");
    fflush(stdout);
    getchar();

    /* The first byte of a payload is the step's parity, as a neighbour is at most one ahead. */
    char frame[FRAME] = {0x30, FRAME - 2, 0, TOPIC, 'r', 'i', 'n', 'g', '/', '0' + index};
    char data[4096];
    int arrived[2] = {0, 0}, held = 0;
    double began = 0;
    for (int step = 0; step < WARM_UP + rounds; step++) {
        if (step == WARM_UP)
            began = seconds();
        frame[HEAD] = step & 1;
        need(send(link, frame, FRAME, 0) == FRAME, "send");
        while (arrived[step & 1] < 2) {
            ssize_t got = recv(link, data + held, sizeof data - held, 0);
            need(got > 0, "recv");
            for (held += got; held >= FRAME; held -= FRAME) {
                arrived[data[HEAD] & 1]++;
                memmove(data, data + FRAME, held - FRAME);
            }
        }
        arrived[step & 1] = 0;
    }
    printf("%f\n", seconds() - began);
    return 0;
}
