<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" generationTool="{{ signature }}" modelName="{{ prefix }}" guid="{{ guid }}"
    description="{{ summary }}" variableNamingConvention="flat" numberOfEventIndicators="0">
{% for kind in ("ModelExchange", "CoSimulation") %}
  <{{ kind }} modelIdentifier="{{ prefix }}" canNotUseMemoryManagementFunctions="true" providesDirectionalDerivative="true"{% if loop.last %} canHandleVariableCommunicationStepSize="true"{% endif %}>
    <SourceFiles>
      <File name="fmi_interface.c"/>
    </SourceFiles>
  </{{ kind }}>
{% endfor %}
  <DefaultExperiment startTime="0" stopTime="1"/>
  <ModelVariables>
{% for input in inputs %}
    <ScalarVariable name="{{ names[loop.index0] }}" valueReference="{{ loop.index0 }}" causality="input" variability="continuous" description="{{ input.meaning }}">
      <Real start="{{ input.middle }}"{% if input.low > -1e308 %} min="{{ input.low }}"{% endif %}{% if input.high < 1e308 %} max="{{ input.high }}"{% endif %}/>
    </ScalarVariable>
{% endfor %}
{% for error in errors %}
    <ScalarVariable name="{{ names[inputs | length + loop.index0] }}" valueReference="{{ inputs | length + loop.index0 }}" causality="output" variability="continuous" description="{{ error }}">
      <Real/>
    </ScalarVariable>
{% endfor %}
  </ModelVariables>
  <ModelStructure>
{% for part in ("Outputs", "InitialUnknowns") %}
    <{{ part }}>
{% for error in errors %}
      <Unknown index="{{ inputs | length + loop.index }}"/>
{% endfor %}
    </{{ part }}>
{% endfor %}
  </ModelStructure>
</fmiModelDescription>
