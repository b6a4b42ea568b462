!> What a fit is given: its unknowns, and the experiments that are compared with measurements.
module dynowrap_fit_experiment
   use dynowrap_flow_marks, only: count_up_to
   use dynowrap_kinds, only: wp, infinity
   implicit none (type, external)
   private
   public :: union, values_of

   !> An unknown that has shrunk below this share of its scale counts as near zero, where its value tells no size.
   real(wp), parameter :: near_zero = 1e-3_wp

   type, public :: fit_unknowns_t
      real(wp), allocatable :: scale(:), lower(:), upper(:)  !! A scale is 0 if there is none.
      logical, allocatable :: logarithmic(:), is_parameter(:)
      real(wp), allocatable :: values(:), typical(:)  !! Set by `move_to`. A typical size is 0 if there is none yet.
   contains
      procedure :: move_to, add_free
   end type fit_unknowns_t

   !> Unknowns count from 1, and 0 marks a fixed value. Cuts divide an experiment into the segments 0, 1, ...
   type, public :: experiment_t
      integer :: initial = 0                    !! The number of the function that gives x0 from p, if one does.
      real(wp), allocatable :: x0(:), p(:)
      integer, allocatable :: x0_unknown(:), p_unknown(:)
      real(wp), allocatable :: sizes(:)         !! What the data say of each state's size; 0 if nothing.
      real(wp) :: span(2) = 0                   !! The start and the end of the integration.
      !> Where the inputs or the model jump, or the discrete steps; then the last measurement's time. A last piece of
      !> no length gives that measurement the inputs that begin there.
      real(wp), allocatable :: knots(:)
      real(wp), allocatable :: inputs(:, :, :)  !! (m, degree + 1, pieces) In powers of the fraction of each piece.
      real(wp), allocatable :: times(:)         !! Never falling.
      real(wp), allocatable :: measured(:, :), weights(:, :)  !! (outputs, times) A gap has weight 0.
      real(wp), allocatable :: cuts(:)            !! The times of the nodes, at which later segments start
      integer, allocatable :: node_unknown(:, :)  !! from these (differential states, cuts),
      real(wp), allocatable :: node_sizes(:)      !! which are of about these sizes.
   contains
      procedure :: columns, first_row, measured_times, between, piece_at, inputs_at
   end type experiment_t
contains
   pure subroutine move_to(self, x, scale)
      class(fit_unknowns_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(in), optional :: scale(:)  !! In place of their own.

      self%values = x
      self%typical = max(abs(x), near_zero*self%scale)
      if (present(scale)) self%typical = max(abs(x), near_zero*scale)
   end subroutine move_to

   !> Add unknowns with no bounds, and of at least these typical sizes.
   pure subroutine add_free(self, sizes)
      class(fit_unknowns_t), intent(inout) :: self
      real(wp), intent(in) :: sizes(:)

      self%scale = [self%scale, sizes/near_zero]
      self%lower = [self%lower, spread(-infinity, 1, size(sizes))]
      self%upper = [self%upper, spread(infinity, 1, size(sizes))]
      self%logarithmic = [self%logarithmic, spread(.false., 1, size(sizes))]
   end subroutine add_free

   !> Parameters or initial states, with those that are unknown taken from x.
   pure function values_of(fixed, unknown, x) result(values)
      real(wp), intent(in) :: fixed(:), x(:)
      integer, intent(in) :: unknown(:)
      real(wp) :: values(size(fixed))

      values = merge(x(max(unknown, 1)), fixed, unknown > 0)
   end function values_of

   !> The unknowns that a segment's derivatives are by: parameters, initial states, and the states at its node.
   pure function columns(self, segment)
      class(experiment_t), intent(in) :: self
      integer, intent(in) :: segment
      integer, allocatable :: columns(:)

      columns = [pack(self%p_unknown, self%p_unknown > 0), pack(self%x0_unknown, self%x0_unknown > 0)]
      if (segment > 0) columns = [columns, self%node_unknown(:, segment)]
   end function columns

   pure integer function first_row(self, segment)
      class(experiment_t), intent(in) :: self
      integer, intent(in) :: segment

      first_row = merge(1, size(self%times) + 1, segment == 0)
      if (segment > 0 .and. segment <= size(self%cuts)) first_row = 1 + count(self%times < self%cuts(segment))
   end function first_row

   !> Each time at which something was measured, once.
   pure function measured_times(self) result(times)
      class(experiment_t), intent(in) :: self
      real(wp), allocatable :: times(:)

      times = union(pack(self%times, any(self%weights /= 0, 1)), [real(wp) ::])
   end function measured_times

   !> A part of an experiment that has no cuts.
   pure type(experiment_t) function between(self, start, finish) result(part)
      class(experiment_t), intent(in) :: self
      real(wp), intent(in) :: start, finish

      associate (first => 1 + count(self%times < start), last => count_up_to(self%times, finish))
         part = experiment_t(self%initial, self%x0, self%p, self%x0_unknown, self%p_unknown, self%sizes, &
                             [start, finish], self%knots, self%inputs, self%times(first:last), &
                             self%measured(:, first:last), self%weights(:, first:last))
      end associate
      allocate (part%cuts(0), part%node_unknown(0, 0), part%node_sizes(0))
   end function between

   !> A knot belongs to the piece that it starts.
   pure integer function piece_at(self, t)
      class(experiment_t), intent(in) :: self
      real(wp), intent(in) :: t

      piece_at = 1 + count_up_to(self%knots(2:size(self%knots) - 1), t)
   end function piece_at

   pure function inputs_at(self, piece, t) result(u)
      class(experiment_t), intent(in) :: self
      integer, intent(in) :: piece
      real(wp), intent(in) :: t
      real(wp) :: u(size(self%inputs, 1)), fraction
      integer :: j

      fraction = (t - self%knots(piece))/max(self%knots(piece + 1) - self%knots(piece), tiny(t))
      u = 0
      do j = size(self%inputs, 2), 1, -1
         u = u*fraction + self%inputs(:, j, piece)
      end do
   end function inputs_at

   !> The distinct entries of two lists that never fall, in rising order.
   pure function union(a, b) result(both)
      real(wp), intent(in) :: a(:), b(:)
      real(wp), allocatable :: both(:)
      integer :: i

      allocate (both(size(a) + size(b)))
      do i = 1, size(a)
         both(i + count_up_to(b, a(i))) = a(i)
      end do
      do i = 1, size(b)
         both(i + count_up_to(a, nearest(b(i), -1.0_wp))) = b(i)
      end do
      both = pack(both, both /= eoshift(both, 1, infinity))
   end function union
end module dynowrap_fit_experiment
