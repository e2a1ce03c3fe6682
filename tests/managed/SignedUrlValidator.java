import java.nio.charset.StandardCharsets;
import java.util.Base64;
import java.util.List;
import java.util.Map;
import java.util.Set;
import javax.security.auth.callback.Callback;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;

/** Takes a token in the form that AWS's signer gives, for one region and key. It checks no signature. */
public class SignedUrlValidator implements AuthenticateCallbackHandler {
    private static final String URL = "https://kafka\\.eu-west-3\\.amazonaws\\.com/"
        + "\\?Action=kafka-cluster%3AConnect&.*X-Amz-Credential=AKIDDUMMY%2F.*X-Amz-Signature=.*";

    private record Token(String value, Set<String> scope, long lifetimeMs, String principalName,
                         Long startTimeMs) implements OAuthBearerToken {}

    @Override
    public void handle(Callback[] callbacks) {
        if (callbacks[0] instanceof OAuthBearerValidatorCallback asked) {
            byte[] url = Base64.getUrlDecoder().decode(asked.tokenValue());
            long now = System.currentTimeMillis();
            if (new String(url, StandardCharsets.UTF_8).matches(URL)) {
                asked.token(new Token(asked.tokenValue(), Set.of(), now + 900_000, "alice", now));
            } else {
                asked.error("invalid_token", null, null);
            }
        }
    }

    @Override
    public void configure(Map<String, ?> settings, String mechanism, List<AppConfigurationEntry> jaas) {}

    @Override
    public void close() {}
}
