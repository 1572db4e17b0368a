package sim

import (
	"bytes"
	"flag"
	"os"
	"runtime/debug"
	"testing"
)

var (
	seeds    = flag.Uint64("seeds", 500, "how many seeds TestFabric runs")
	first    = flag.Uint64("first", 1, "the first of those seeds")
	replay   = flag.Uint64("seed", 0, "run only this seed, and print its trace")
	failures = flag.Int("failures", 10, "stop after so many seeds have failed")
)

func TestFabric(t *testing.T) {
	var total tally
	if *replay != 0 {
		if err := simulate(*replay, os.Stdout, &total); err != nil {
			t.Fatalf("seed %d: %v", *replay, err)
		}
		return
	}
	// The live heap is so small that the collector would otherwise never rest.
	defer debug.SetGCPercent(debug.SetGCPercent(400))
	failed := 0
	for seed := *first; seed < *first+*seeds; seed++ {
		if err := simulate(seed, nil, &total); err != nil {
			t.Errorf("seed %d: %v\nreplay: go test ./internal/sim -run TestFabric -seed %[1]d", seed, err)
			if failed++; failed == *failures {
				return
			}
		}
	}
	t.Logf("%d seeds: %+v", *seeds, total)
}

func TestSeedReplaysToTheSameTrace(t *testing.T) {
	var previous []byte
	for seed := uint64(1); seed <= 20; seed++ {
		var once, again bytes.Buffer
		var traced, untraced tally
		// Whether they fail is TestFabric's to say.
		_, _, _ = simulate(seed, &once, &traced), simulate(seed, &again, new(tally)), simulate(seed, nil, &untraced)
		switch {
		case !bytes.Equal(once.Bytes(), again.Bytes()):
			t.Errorf("seed %d gave two traces", seed)
		case traced != untraced:
			t.Errorf("seed %d ran as %+v with a trace, and as %+v without", seed, traced, untraced)
		case bytes.Equal(once.Bytes(), previous):
			t.Errorf("seed %d gave the trace of the seed before", seed)
		}
		previous = once.Bytes()
	}
}
