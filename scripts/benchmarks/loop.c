/* sarl's ε-greedy Q-learning loop, with its ledger, written directly in C as a yardstick.
 * It draws from the same two PCG64 streams, so it ends with the same table. */
#include <math.h>
#include <stdint.h>

typedef struct { int64_t visits; double sum_alpha, sum_alpha_sq, initial_weight; } Entry;
typedef struct { double cumulative, reward; int32_t next_state; uint8_t terminated; } Outcome;
typedef struct { unsigned __int128 state, increment; } Pcg;

static inline double uniform(Pcg *rng) {
    const unsigned __int128 multiplier =
        (unsigned __int128)2549297995355413924ULL << 64 | 4865540595714422341ULL;
    rng->state = rng->state * multiplier + rng->increment;
    uint64_t folded = (uint64_t)(rng->state >> 64) ^ (uint64_t)rng->state;
    unsigned turn = rng->state >> 122;
    return (int64_t)((folded >> turn | folded << (-turn & 63)) >> 11) * 0x1p-53;
}

static inline Pcg seeded(const uint64_t *words) {
    return (Pcg){(unsigned __int128)words[0] << 64 | words[1],
                 (unsigned __int128)words[2] << 64 | words[3]};
}

/* 1/((b + n)/unit)^p, remembered as sarl remembers it. */
static inline double schedule(double *memo, int64_t size, int64_t n, double b, double unit, double p) {
    if (n < size && memo[n] != 0) return memo[n];
    double value = 1 / pow((b + n) / unit, p);
    if (n < size) memo[n] = value;
    return value;
}

static inline double best_value(const double *row, int64_t A) {
    double best = row[0];
    for (int64_t a = 1; a < A; a++) best = row[a] > best ? row[a] : best;
    return best;
}

void q_learning(int64_t steps, int64_t A, int64_t time_limit, int64_t n_starts, int64_t memo_size,
                const double *settings, const uint64_t *seeds, const int64_t *offsets,
                const Outcome *outcomes, const Outcome *starts, double *Q, Entry *ledger,
                int64_t *visits, double *alphas, double *epsilons) {
    const double gamma = settings[0], *step = settings + 1, *explore = settings + 4;
    Pcg agent = seeded(seeds), world = seeded(seeds + 4);
    int64_t s = -1, length = 0;
    for (int64_t t = 0; t < steps; t++) {
        if (s < 0) {
            double u = uniform(&world);
            int64_t low = 0, high = n_starts - 1;
            while (low < high) {
                int64_t middle = (low + high) / 2;
                if (starts[middle].cumulative <= u) low = middle + 1; else high = middle;
            }
            s = starts[low].next_state;
            length = 0;
        }
        const double *row = Q + s * A;
        int64_t a = 0;
        if (uniform(&agent) < schedule(epsilons, memo_size, ++visits[s], explore[0], explore[1], explore[2])) {
            a = uniform(&agent) * A;
        } else {
            double best = best_value(row, A);
            int64_t ties = 0;
            for (int64_t b = 0; b < A; b++) { ties += row[b] == best; a = row[b] == best ? b : a; }
            if (ties > 1) {
                int64_t pick = uniform(&agent) * ties;
                for (a = 0; row[a] != best || pick--; a++) {}
            }
        }
        int64_t cell = s * A + a, chosen = offsets[cell];
        double u = uniform(&world);
        for (int64_t i = offsets[cell]; i < offsets[cell + 1] - 1; i++) chosen += outcomes[i].cumulative <= u;
        const Outcome *o = outcomes + chosen;
        double target = o->terminated ? o->reward : o->reward + gamma * best_value(Q + o->next_state * A, A);

        Entry *entry = ledger + cell;
        double alpha = schedule(alphas, memo_size, ++entry->visits, step[0], step[1], step[2]);
        Q[cell] -= alpha * (Q[cell] - target);
        entry->sum_alpha += alpha;
        entry->sum_alpha_sq += alpha * alpha;
        double weight = entry->initial_weight * (1 - alpha);
        entry->initial_weight = weight > 1e-290 ? weight : 0;
        s = o->terminated || ++length >= time_limit ? -1 : o->next_state;
    }
}
