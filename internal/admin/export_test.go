package admin

// Operations returns the parameters of each route, by "METHOD /path".
func Operations() map[string][]string {
	all := map[string][]string{}
	for _, r := range new(API).routes() {
		all[r.method+" "+apiPrefix+r.name] = r.parameters
	}
	return all
}
