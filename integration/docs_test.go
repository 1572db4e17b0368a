package integration

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lispms/lispms/internal/testenv/netns"
)

func readText(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func matches(pattern, text string) (groups []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	return groups
}

// The walk uses the standard ports, so it gets a host of its own. Each command
// is repeated until it prints the lines shown, as a reader would wait a moment.
func TestTheGettingStartedPageRuns(t *testing.T) {
	t.Parallel()
	host, dir, page := netns.New(t), t.TempDir(), readText(t, "../docs/getting-started.md")
	writeFile(t, filepath.Join(dir, "lispms.yaml"), matches("(?s)```yaml\n(.*?)```", page)[0])
	shell := func(line string) *exec.Cmd {
		cmd := host.Command("sh", "-c", "exec "+line)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "PATH="+filepath.Dir(binary)+":"+os.Getenv("PATH"))
		return cmd
	}
	steps := strings.Split("\n"+strings.Join(matches("(?s)```console\n(.*?)```", page), ""), "\n$ ")[1:]
	if len(steps) < 10 {
		t.Fatalf("%d commands on the page", len(steps))
	}
	for _, step := range steps {
		line, shown, _ := strings.Cut(step, "\n")
		if line, background := strings.CutSuffix(line, " &"); background {
			startCommand(t, shell(line))
			continue
		}
		eventually(t, func() error {
			got, err := shell(line).CombinedOutput()
			for want := range strings.Lines(shown) {
				pattern := strings.ReplaceAll(regexp.QuoteMeta(strings.TrimSpace(want)), "…", ".*")
				if !regexp.MustCompile("(?m)^" + pattern + "$").Match(got) {
					return fmt.Errorf("%s printed\n%swhich lacks\n%s", line, got, want)
				}
			}
			return err
		})
	}
}

func TestTheConformanceTableNamesTestsThatExist(t *testing.T) {
	t.Parallel()
	var sources strings.Builder
	err := filepath.WalkDir("..", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") || strings.Contains(path, "mapserver/testdata/") && strings.HasSuffix(path, ".txt") {
			sources.WriteString(readText(t, path))
		}
		return err
	})
	page := readText(t, "../docs/conformance.md")
	for pattern, declaration := range map[string]string{"`(Test\\w+)`": "func %s(", "story `(\\w+)`": "== %s "} {
		names := matches(pattern, page)
		if err != nil || len(names) == 0 {
			t.Fatalf("%d names, %v", len(names), err)
		}
		for _, name := range names {
			if !strings.Contains(sources.String(), fmt.Sprintf(declaration, name)) {
				t.Errorf("there is no %s", name)
			}
		}
	}
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	t.Parallel()
	pages, _ := filepath.Glob("../docs/*.md")
	for _, page := range append(pages, "../README.md") {
		for _, link := range matches(`\]\(([^):]+)\)`, readText(t, page)) {
			file, anchor, _ := strings.Cut(link, "#")
			target := page
			if file != "" {
				target = filepath.Join(filepath.Dir(page), file)
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if heading := "(?im)^#+ " + strings.ReplaceAll(anchor, "-", `\W+`) + "$"; anchor != "" && !regexp.MustCompile(heading).MatchString(readText(t, target)) {
				t.Errorf("%s: %s has no such heading", page, link)
			}
		}
	}
}
