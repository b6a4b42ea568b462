!> What the explicit and the implicit Runge-Kutta step share while they are written into a graph.
module dynowrap_step_graph
   use dynowrap_dense_curvature, only: dense_curvature, dense_curvature_t
   use dynowrap_graph, only: graph_t, one, zero
   use dynowrap_kinds, only: wp
   use dynowrap_lane_steps, only: clock_size, step_shape_t
   use dynowrap_traced_model, only: traced_model_t
   implicit none (type, external)
   private

   !> From this many entries on, full sensitivities are multiplied faster by `dense_curvature_t` than by a tape.
   integer, parameter :: least_dense_size = 24

   !> The graph's inputs are w, the data, a weight for each state and for the cost, and any implicit stage values.
   type, public :: step_graph_t
      type(graph_t) :: graph
      type(step_shape_t) :: shape
      integer, allocatable :: inputs(:), weights(:)
      integer, allocatable :: values(:)          !! (n_states + 1) The next states, then the cost.
      integer, allocatable :: slopes(:, :)       !! (n, n_states + 1) Their gradients.
      integer, allocatable :: curvature(:, :)    !! (n, n) The lower triangle of their weighted sum's Hessian.
      integer, allocatable :: points(:, :)       !! (model inputs, stage)
      integer, allocatable :: rates(:, :)        !! (model output, stage)
      integer, allocatable :: entries(:, :)      !! (entry of the model's Jacobian, stage)
      integer, allocatable :: sensitivities(:, :, :)  !! (n_ode, n, stage) Of the stage values by w.
      type(dense_curvature_t) :: dense           !! If it has stages, it takes the place of `curvature`,
      integer, allocatable :: factors(:, :)      !! and needs these: (entry, stage).
      integer, allocatable, private :: row_start(:)
   contains
      procedure :: start, add_stage, chain, pull_back, add_curvature, derivative_outputs
   end type step_graph_t
contains
   subroutine start(self, model, shape, stages)
      class(step_graph_t), intent(out) :: self
      type(traced_model_t), intent(inout) :: model
      type(step_shape_t), intent(in) :: shape
      integer, intent(in) :: stages
      integer :: k

      call model%add_hessian()
      call self%graph%start(model%graph%tables)
      self%graph%too_large = model%graph%too_large
      self%shape = shape
      allocate (self%inputs(model%n_in), self%weights(model%n_out), self%row_start(model%n_out + 1))
      do k = 1, model%n_in
         self%inputs(k) = self%graph%input(k)
      end do
      self%row_start = 0
      do k = 1, size(model%rows)
         self%row_start(model%rows(k) + 1) = self%row_start(model%rows(k) + 1) + 1
      end do
      self%row_start(1) = 1
      do k = 1, model%n_out
         self%weights(k) = self%graph%input(model%n_in + k)
         self%row_start(k + 1) = self%row_start(k + 1) + self%row_start(k)
      end do
      allocate (self%values(model%n_out), self%slopes(shape%n, model%n_out), self%curvature(shape%n, shape%n), &
                self%points(model%n_in, stages), self%rates(model%n_out, stages), &
                self%entries(size(model%rows), stages), self%sensitivities(shape%n_ode, shape%n, stages), source=zero)
   end subroutine start

   !> The rates and their Jacobian at the stage values y, a `fraction` of the way through the step.
   subroutine add_stage(self, model, stage, fraction, y)
      class(step_graph_t), intent(inout) :: self
      type(traced_model_t), intent(in) :: model
      integer, intent(in) :: stage, y(:)
      real(wp), intent(in) :: fraction
      integer :: copies(model%n_out + size(model%rows)), k, advance

      self%points(:, stage) = self%inputs
      self%points(:size(y), stage) = y
      do k = self%shape%n + 1, self%shape%n + clock_size
         advance = self%graph%multiply(self%graph%constant(fraction), self%inputs(k + clock_size))
         self%points(k, stage) = self%graph%add(self%inputs(k), advance)
      end do
      copies = self%graph%copy_from(model%graph, self%points(:, stage), [model%outputs, model%first%nodes])
      self%rates(:, stage) = copies(:model%n_out)
      self%entries(:, stage) = copies(model%n_out + 1:)
   end subroutine add_stage

   !> The gradient by w of one of the model's outputs at a stage, through the stage's sensitivities.
   function chain(self, model, stage, row) result(gradient)
      class(step_graph_t), intent(inout) :: self
      type(traced_model_t), intent(in) :: model
      integer, intent(in) :: stage, row
      integer :: gradient(self%shape%n)
      integer :: through(self%shape%n_ode), first, count, k

      gradient = zero
      first = self%row_start(row)
      count = 0
      do k = first, self%row_start(row + 1) - 1
         if (model%columns(k) <= self%shape%n_ode) then
            count = count + 1
         else
            gradient(model%columns(k)) = self%entries(k, stage)
         end if
      end do
      do k = 1, self%shape%n
         through(:count) = self%sensitivities(model%columns(first:first + count - 1), k, stage)
         if (all(through(:count) == zero)) cycle
         gradient(k) = self%graph%dot(self%entries(first:first + count - 1, stage), through(:count), gradient(k))
      end do
   end function chain

   !> The gradient of the weighted outputs at a stage by the stage values.
   function pull_back(self, model, stage, weights) result(gradient)
      class(step_graph_t), intent(inout) :: self
      type(traced_model_t), intent(in) :: model
      integer, intent(in) :: stage, weights(:)
      integer :: gradient(self%shape%n_ode)
      integer :: k, term

      gradient = zero
      do k = 1, size(model%rows)
         if (model%columns(k) > self%shape%n_ode) cycle
         term = self%graph%multiply(weights(model%rows(k)), self%entries(k, stage))
         gradient(model%columns(k)) = self%graph%add(gradient(model%columns(k)), term)
      end do
   end function pull_back

   !> The sum over the stages of Z'WZ, where W is the model's weighted Hessian and Z the sensitivity of its inputs.
   subroutine add_curvature(self, model, weights)
      class(step_graph_t), intent(inout) :: self
      type(traced_model_t), intent(in) :: model
      integer, intent(in) :: weights(:, :)  !! (model output, stage)
      integer, parameter :: tile = 8        !! Columns of Z that stay in the cache together.
      integer, allocatable :: z(:, :), wz(:, :)
      integer :: n, stage, first, a, b

      n = self%shape%n
      if (size(model%second%nodes) == 0) return
      if (n >= least_dense_size .and. 2*count(self%sensitivities /= zero) > size(self%sensitivities)) then
         call add_factors(self, model, weights)
         return
      end if
      allocate (z(n*size(weights, 2), n), wz(n*size(weights, 2), n), source=zero)
      do stage = 1, size(weights, 2)
         first = n*(stage - 1)
         z(first + 1:first + self%shape%n_ode, :) = self%sensitivities(:, :, stage)
         do a = self%shape%n_ode + 1, n
            z(first + a, a) = one
         end do
         call weigh(self%graph, model, [self%points(:, stage), weights(:, stage)], z(first + 1:first + n, :), &
                    wz(first + 1:first + n, :))
      end do
      do first = 1, n, tile
         do b = 1, n
            do a = max(b, first), min(first + tile - 1, n)
               self%curvature(a, b) = self%graph%dot(z(:, a), wz(:, b), zero)
            end do
         end do
      end do
   end subroutine add_curvature

   subroutine add_factors(self, model, weights)
      type(step_graph_t), intent(inout) :: self
      type(traced_model_t), intent(in) :: model
      integer, intent(in) :: weights(:, :)
      integer :: stage, k, before

      self%dense = dense_curvature(model%second, self%shape%ld, self%shape%n, size(weights, 2))
      allocate (self%factors(self%dense%block_size, size(weights, 2)), source=zero)
      do stage = 1, size(weights, 2)
         before = 0
         do k = 1, size(self%dense%inputs)
            associate (input => self%dense%inputs(k), column => self%factors(before + 1:before + self%shape%n, stage))
               column(input) = one
               if (input <= self%shape%n_ode) column = self%sensitivities(input, :, stage)
            end associate
            before = before + self%shape%ld
         end do
         self%factors(before + 1:before + size(model%second%nodes), stage) = &
            self%graph%copy_from(model%graph, [self%points(:, stage), weights(:, stage)], model%second%nodes)
      end do
   end subroutine add_factors

   !> WZ for the model's weighted Hessian W at `inputs`.
   subroutine weigh(graph, model, inputs, z, wz)
      type(graph_t), intent(inout) :: graph
      type(traced_model_t), intent(in) :: model
      integer, intent(in) :: inputs(:), z(:, :)
      integer, intent(inout) :: wz(:, :)
      integer :: entries(size(model%second%nodes)), k, a
      integer, dimension(size(z, 1)) :: count, factors
      integer, dimension(size(z, 1), size(z, 1)) :: columns, w

      entries = graph%copy_from(model%graph, inputs, model%second%nodes)
      count = 0
      do k = 1, size(entries)
         associate (row => model%second%rows(k), column => model%second%columns(k))
            call place(row, column, entries(k))
            if (row /= column) call place(column, row, entries(k))
         end associate
      end do
      do a = 1, size(z, 2)
         do k = 1, size(z, 1)
            factors(:count(k)) = z(columns(:count(k), k), a)
            if (any(factors(:count(k)) /= zero)) wz(k, a) = graph%dot(w(:count(k), k), factors(:count(k)), zero)
         end do
      end do
   contains
      subroutine place(row, column, entry)
         integer, intent(in) :: row, column, entry

         count(row) = count(row) + 1
         columns(count(row), row) = column
         w(count(row), row) = entry
      end subroutine place
   end subroutine weigh

   !> The gradients, then the Hessian or its factors, in padded columns. Entries that are always zero are left out.
   function derivative_outputs(self) result(outputs)
      class(step_graph_t), intent(in) :: self
      integer, allocatable :: outputs(:)
      integer :: columns(self%shape%ld, self%shape%n_states + 1 + self%shape%n)

      columns = zero
      columns(:self%shape%n, :self%shape%n_states + 1) = self%slopes
      columns(:self%shape%n, self%shape%n_states + 2:) = self%curvature
      if (allocated(self%factors)) then
         outputs = [columns(:, :self%shape%n_states + 1), self%factors]
      else
         outputs = [columns]
      end if
      where (outputs == zero) outputs = 0
   end function derivative_outputs
end module dynowrap_step_graph
