package bench

import (
	"fmt"
	"math"
	"strconv"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// Report is the outcome of a run.
type Report struct {
	Scenario  string    `json:"scenario"`
	Started   time.Time `json:"started"`
	Machine   Machine   `json:"machine"`
	Options   Options   `json:"options"`
	Figures   []Figure  `json:"figures"`
	Latencies []Latency `json:"latencies"`
	Targets   []Target  `json:"targets,omitempty"`
	Tally     Tally     `json:"answers"`
	// Error says why the run failed, if it did.
	Error string `json:"error,omitempty"`

	loads []curve // hosts acknowledged, over seconds
}

// Machine is where the harness ran.
type Machine struct {
	CPU    string `json:"cpu"`
	Cores  int    `json:"cores"`
	System string `json:"system"`
	// Pinned says that the harness and its children had separate cores.
	Pinned bool `json:"pinned"`
}

// Figure is one number. Phase and Name identify it within a Report.
type Figure struct {
	Phase string  `json:"phase"`
	Name  string  `json:"name"`
	Value float64 `json:"value"`
	Unit  string  `json:"unit"`
}

// Latency is a distribution, in microseconds from the scheduled time of sending.
type Latency struct {
	Phase string  `json:"phase"`
	Name  string  `json:"name"`
	Count int64   `json:"count"`
	P50   float64 `json:"p50_us"`
	P99   float64 `json:"p99_us"`
	P999  float64 `json:"p999_us"`
	Max   float64 `json:"max_us"`

	tail []point // microseconds over the number of nines
}

type point struct{ x, y float64 }

type curve struct {
	name   string
	points []point
}

// Tally counts answers. Any that is wrong or missing fails the run.
type Tally struct {
	Right   int64 `json:"right"`
	Wrong   int64 `json:"wrong"`
	Missing int64 `json:"missing"`
	// Retries counts the UDP Map-Registers and subscriptions that were sent again.
	Retries    int64  `json:"retries"`
	FirstFault string `json:"first_fault,omitempty"`
}

// checker keeps a Tally for any number of goroutines.
type checker struct {
	mu    sync.Mutex
	tally Tally
}

func (c *checker) add(t Tally) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tally.Right += t.Right
	c.tally.Wrong += t.Wrong
	c.tally.Missing += t.Missing
	c.tally.Retries += t.Retries
	if c.tally.FirstFault == "" {
		c.tally.FirstFault = t.FirstFault
	}
}

func (c *checker) right(n int) { c.add(Tally{Right: int64(n)}) }

func (c *checker) wrong(format string, args ...any) {
	c.add(Tally{Wrong: 1, FirstFault: fmt.Sprintf(format, args...)})
}

func (c *checker) missing(n int, format string, args ...any) {
	c.add(Tally{Missing: int64(n), FirstFault: fmt.Sprintf(format, args...)})
}

func (c *checker) result() (Tally, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t := c.tally; t.Wrong+t.Missing > 0 {
		return t, fmt.Errorf("%d wrong and %d missing answers; the first: %s", t.Wrong, t.Missing, t.FirstFault)
	}
	return c.tally, nil
}

// histogram holds durations to three digits.
type histogram struct{ *hdrhistogram.Histogram }

func newHistogram() histogram { return histogram{hdrhistogram.New(1, int64(time.Hour), 3)} }

func (h histogram) record(d time.Duration) {
	_ = h.RecordValue(int64(min(max(d, 1), time.Hour))) // It fails only out of range.
}

func (h histogram) summary(phase, name string) Latency {
	at := func(percentile float64) float64 { return float64(h.ValueAtQuantile(percentile)) / 1e3 }
	l := Latency{Phase: phase, Name: name, Count: h.TotalCount(), P50: at(50), P99: at(99), P999: at(99.9), Max: at(100)}
	for nines := 0.1; nines <= math.Log10(float64(l.Count)); nines += 0.05 {
		l.tail = append(l.tail, point{nines, at(100 - 100*math.Pow(10, -nines))})
	}
	return l
}

// number writes a value for people: three digits, or all those before the point.
func number(v float64) string {
	if v == math.Trunc(v) || math.Abs(v) >= 100 {
		digits := strconv.FormatFloat(v, 'f', 0, 64)
		for i := len(digits) - 3; i > 0 && digits[i-1] != '-'; i -= 3 {
			digits = digits[:i] + "," + digits[i:]
		}
		return digits
	}
	return strconv.FormatFloat(v, 'f', min(2-int(math.Floor(math.Log10(math.Abs(v)))), 6), 64)
}
