import httpx

from sketchvault import Client

OLS = "lwage ~ educ + region"
IV = "lwage ~ region + [educ ~ distance]"


def client_of(caller, through=None, **options):
    """`through(request, forward)` stands between the client and the server, as a network does."""

    def forward(request):
        answer = caller.http.send(request)
        return httpx.Response(answer.status_code, headers=answer.headers, content=answer.content)

    http = caller.http
    if through is not None:
        http = httpx.Client(transport=httpx.MockTransport(lambda request: through(request, forward)))
    return Client("http://127.0.0.1", caller.token, http=http, **options)
