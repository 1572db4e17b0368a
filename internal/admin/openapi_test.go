package admin_test

import (
	"cmp"
	"io"
	"maps"
	"mime"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/internal/admin/admintest"
	"github.com/lispms/lispms/server"
)

// The parts of OpenAPI that the description uses.
type (
	description struct {
		Paths      map[string]map[string]operation
		Components struct {
			Parameters map[string]parameter
			Responses  map[string]response
			Schemas    map[string]schema
		}
	}
	operation struct {
		Parameters []parameter
		Responses  map[string]response
	}
	parameter struct {
		Ref      reference `yaml:"$ref"`
		Name, In string
	}
	response struct {
		Ref     reference `yaml:"$ref"`
		Content map[string]struct{ Schema schema }
	}
	schema struct {
		Ref        reference `yaml:"$ref"`
		Type       string
		Enum       []string
		Required   []string
		Properties map[string]schema
		Additional *schema `yaml:"additionalProperties"`
		Items      *schema
		AllOf      []schema `yaml:"allOf"`
	}
	reference string
)

func (r reference) name() string { return string(r[strings.LastIndex(string(r), "/")+1:]) }

func (r rig) description() (d description) {
	_, text := r.do("GET /api/v1/openapi.yaml")
	if err := yaml.Unmarshal([]byte(text), &d); err != nil {
		r.t.Fatal(err)
	}
	return d
}

// resolve follows a reference, and joins the objects of an allOf.
func (d *description) resolve(s schema) schema {
	if s.Ref != "" {
		return d.resolve(d.Components.Schemas[s.Ref.name()])
	}
	if s.AllOf != nil {
		s.Type, s.Properties = "object", map[string]schema{}
		for _, part := range s.AllOf {
			maps.Copy(s.Properties, d.resolve(part).Properties)
			s.Required = append(s.Required, d.resolve(part).Required...)
		}
	}
	return s
}

// check holds a JSON value, read as the YAML that it also is, against a schema.
func (d *description) check(t *testing.T, at string, value *yaml.Node, s schema) {
	s = d.resolve(s)
	kind := map[string]string{"!!map": "object", "!!seq": "array", "!!str": "string", "!!int": "integer", "!!float": "number", "!!bool": "boolean"}[value.ShortTag()]
	if kind != s.Type && (kind != "integer" || s.Type != "number") || s.Enum != nil && !slices.Contains(s.Enum, value.Value) {
		t.Errorf("%s is %s %q, but is described as %s %s", at, value.ShortTag(), value.Value, s.Type, s.Enum)
		return
	}
	missing := slices.Clone(s.Required)
	for i, item := range value.Content {
		if kind == "array" {
			d.check(t, at+"[]", item, *s.Items)
		} else if i%2 == 0 {
			missing = slices.DeleteFunc(missing, func(name string) bool { return name == item.Value })
			d.check(t, at+"."+item.Value, value.Content[i+1], *cmp.Or(s.Additional, new(s.Properties[item.Value])))
		}
	}
	if len(missing) > 0 {
		t.Errorf("%s lacks %s", at, missing)
	}
}

func TestOpenAPIDescribesEveryAnswer(t *testing.T) {
	t.Parallel()
	config := admintest.Config()
	config.Source = func() (server.Config, error) { return admintest.Config(), nil }
	r := busy(t, config)
	d, served := r.description(), admin.Operations()
	arguments := map[string]string{
		"/api/v1/explain": "?q=10.1.0.2", "/api/v1/sessions": "?state=all",
		"/api/v1/sessions/clear": "?session=2", "/api/v1/registrations/clear": "?eid=2001:db8::1",
	}
	for path, methods := range d.Paths {
		for method, op := range methods {
			name := strings.ToUpper(method) + " " + path
			var parameters []string
			for _, p := range op.Parameters {
				if p = cmp.Or(d.Components.Parameters[p.Ref.name()], p); p.In == "query" {
					parameters = append(parameters, p.Name)
				}
			}
			taken, always := served[name]
			if delete(served, name); !slices.Equal(parameters, taken) {
				t.Errorf("%s takes %s, but is described with %s", name, taken, parameters)
			}
			d.checkAnswer(r, name+arguments[path], op, always)
			if always {
				d.checkAnswer(r, name+"?unknown=1", op, false)
			}
		}
	}
	if len(served) > 0 {
		t.Errorf("not described: %v", served)
	}
}

func (d *description) checkAnswer(r rig, request string, op operation, mustSucceed bool) {
	answer := r.open(request)
	described, ok := op.Responses[strconv.Itoa(answer.StatusCode)]
	if !ok && !mustSucceed {
		described = op.Responses["default"]
	}
	if described.Ref != "" {
		described = d.Components.Responses[described.Ref.name()]
	}
	mediaType, _, _ := mime.ParseMediaType(answer.Header.Get("Content-Type"))
	content, ok := described.Content[mediaType]
	if !ok {
		r.t.Errorf("%s: %s with %s is not described", request, answer.Status, mediaType)
	} else if mediaType == "application/json" {
		var document yaml.Node
		body, _ := io.ReadAll(answer.Body)
		if err := yaml.Unmarshal(body, &document); err != nil {
			r.t.Fatalf("%s: %v", request, err)
		}
		d.check(r.t, request, document.Content[0], content.Schema)
	}
}

// An answer shows only the fields that happen to be set. The types show all.
func TestOpenAPINamesEveryField(t *testing.T) {
	t.Parallel()
	d := start(t, admintest.Config()).description()
	for _, typ := range []reflect.Type{
		reflect.TypeFor[admin.Status](), reflect.TypeFor[admin.Session](), reflect.TypeFor[admin.Site](), reflect.TypeFor[admin.SitePrefix](),
		reflect.TypeFor[admin.Registration](), reflect.TypeFor[admin.Registrant](), reflect.TypeFor[admin.Subscription](),
		reflect.TypeFor[admin.Refusal](), reflect.TypeFor[admin.Event](), reflect.TypeFor[admin.Gap](), reflect.TypeFor[admin.Explanation](),
	} {
		var all, required []string
		for _, field := range reflect.VisibleFields(typ) {
			if name, optional := strings.CutSuffix(field.Tag.Get("json"), ",omitzero"); !field.Anonymous {
				if all = append(all, name); !optional {
					required = append(required, name)
				}
			}
		}
		s := d.Components.Schemas[typ.Name()]
		if slices.Sort(all); !slices.Equal(all, slices.Sorted(maps.Keys(s.Properties))) || !slices.Equal(required, s.Required) {
			t.Errorf("%s has %s and always %s, but is described as %+v", typ, all, required, s)
		}
	}
}
