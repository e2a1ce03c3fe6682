FROM python:3.12 AS build
RUN python -m venv /opt/gmstream
COPY . /source
RUN /opt/gmstream/bin/pip install --no-cache-dir --constraint /source/constraints.txt \
    '/source[avro,protobuf,sql]'

# The image that runs has no compiler and no source.
FROM python:3.12-slim
COPY --from=build /opt/gmstream /opt/gmstream
RUN useradd --create-home --uid 10001 gmstream
USER 10001
WORKDIR /home/gmstream
ENV PATH=/opt/gmstream/bin:$PATH PYTHONUNBUFFERED=1
EXPOSE 6066 3306
ENTRYPOINT ["gmstream"]
CMD ["--help"]
