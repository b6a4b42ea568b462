!> A model behind which stands the graph of a traced function.
module dynowrap_traced_model
   use dynowrap_derivatives, only: hessian_of, jacobian_of, pattern_t
   use dynowrap_graph, only: graph_t
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_model, only: model_t
   use dynowrap_record, only: is_valid, read_record
   use dynowrap_roughness, only: roughness_t
   use dynowrap_status, only: status_ok, status_bad_argument, status_not_finite, status_too_large
   use dynowrap_tape, only: tape_t
   implicit none (type, external)
   private

   !> Each tape is laid out when it is first needed.
   type, extends(model_t), public :: traced_model_t
      type(graph_t) :: graph
      integer, allocatable :: outputs(:)
      type(pattern_t) :: first
      !> The lower triangle of the Hessian, after `add_hessian`. Its weights are the inputs after the first `n_in`.
      type(pattern_t) :: second
      type(tape_t), private :: value_tape, jacobian_tape, hessian_tape
      type(roughness_t), private :: roughness
      real(wp), allocatable, private :: results(:)
   contains
      procedure :: from_record, add_hessian, evaluate, sparse_jacobian, hessian, is_rough, hidden_along
   end type traced_model_t
contains
   !> The arguments are those of `dynowrap._trace.record.Record`, whose nodes count from 0.
   subroutine from_record(self, code, constants, outputs, varies, status)
      class(traced_model_t), intent(inout) :: self
      integer, intent(in) :: code(:, :), outputs(:)
      real(wp), intent(in) :: constants(0:)
      logical, intent(in) :: varies(:)
      integer, intent(out) :: status

      call self%set_shape(varies, size(outputs))
      self%exact = .true.
      status = status_bad_argument
      if (.not. is_valid(self%n_in, code, size(constants), outputs)) return
      call read_record(self%n_in, code, constants, outputs, self%graph, self%outputs)
      call jacobian_of(self%graph, self%outputs, varies, self%first)
      self%rows = self%first%rows
      self%columns = self%first%columns
      status = merge(status_too_large, status_ok, self%graph%too_large)
   end subroutine from_record

   logical function is_rough(self)
      class(traced_model_t), intent(inout) :: self
      integer :: status

      if (.not. self%roughness%is_ready) call self%roughness%start(self%graph, self%outputs, status)
      is_rough = self%roughness%is_ready .and. self%roughness%possible
   end function is_rough

   subroutine hidden_along(self, points, hidden)
      class(traced_model_t), intent(inout) :: self
      real(wp), intent(in) :: points(:, :)
      real(wp), intent(out) :: hidden(:)

      hidden = 0
      if (self%is_rough()) call self%roughness%measure(points, hidden)
   end subroutine hidden_along

   subroutine add_hessian(self)
      class(traced_model_t), intent(inout) :: self
      integer :: weights(self%n_out), k

      if (allocated(self%second%nodes)) return
      do k = 1, self%n_out
         weights(k) = self%graph%input(self%n_in + k)
      end do
      call hessian_of(self%graph, self%first, weights, self%varies, self%second)
   end subroutine add_hessian

   recursive subroutine evaluate(self, x, y, status)
      class(traced_model_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:)
      integer, intent(out) :: status

      status = status_ok
      if (.not. self%value_tape%is_ready()) call self%value_tape%lay_out(self%graph, self%outputs, .false., status)
      if (status /= status_ok) return
      call self%value_tape%run(x, y)
      if (.not. all_finite(y)) status = status_not_finite
   end subroutine evaluate

   recursive subroutine sparse_jacobian(self, x, y, entries, status)
      class(traced_model_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:), entries(:)
      integer, intent(out) :: status

      status = status_ok
      if (.not. self%jacobian_tape%is_ready()) then
         call self%jacobian_tape%lay_out(self%graph, [self%outputs, self%first%nodes], .false., status)
         if (status /= status_ok) return
         allocate (self%results(self%n_out + size(self%rows)))
      end if
      call self%jacobian_tape%run(x, self%results)
      y = self%results(:self%n_out)
      entries = self%results(self%n_out + 1:)
      if (.not. all_finite(self%results)) status = status_not_finite
   end subroutine sparse_jacobian

   recursive subroutine hessian(self, x, weights, matrix, status)
      class(traced_model_t), intent(inout) :: self
      real(wp), intent(in) :: x(:), weights(:)
      real(wp), intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp), allocatable :: entries(:)
      integer :: k

      status = status_ok
      if (.not. self%hessian_tape%is_ready()) then
         call self%add_hessian()
         call self%hessian_tape%lay_out(self%graph, self%second%nodes, .false., status)
         if (status /= status_ok) return
      end if
      allocate (entries(size(self%second%nodes)))
      call self%hessian_tape%run([x, weights], entries)
      matrix = 0
      do k = 1, size(entries)
         matrix(self%second%rows(k), self%second%columns(k)) = entries(k)
         matrix(self%second%columns(k), self%second%rows(k)) = entries(k)
      end do
      if (.not. all_finite(entries)) status = status_not_finite
   end subroutine hessian
end module dynowrap_traced_model
